# @package _global_
# The slow baselines: GEPNet, MMNet trained for each channel, and LMMSE-VB, beside EP and ML.
defaults:
  - override /receivers: [sdvb2, unfolded2, gepnet, mmnet, lmmse_vb2, lmmse_vb, ep2, ml2]
name: learned_slow
scenario: {center_deg: 20, vectors_per_channel: 24}
vb: {iterations: 20}
sweep: {values: [-2, 0, 2, 4], block_channels: 16}
stop: {min_errors: 30, min_channels: 32, max_channels: 128}
plot:
  title: "{constellation}, {bits}, {antennas}, {users}, {spacing}, {channel}"
  cost_at: 2
