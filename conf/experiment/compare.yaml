# @package _global_
# The paper's, the classic and the learned detectors on your link, paired, with convergence and cost.
defaults:
  - override /receivers: [sdvb2, lmmse2, ep2, kbest2, unfolded2, unfolded_ep, oampnet2, detnet]
  - _self_
name: compare
scenario: {antennas: 64, users: 8, vectors_per_channel: 16, center_deg: 20, spread_deg: 50}
receivers:
  unfolded2: {train: {channels: 96, validation_channels: 576}}
  unfolded_ep: {train: {steps: 600, validation_channels: 1024}}
  oampnet2: {train: {steps: 1200, validation_channels: 1024}}
  detnet: {train: {steps: 2000, validation_channels: 1024}}
sweep: {values: [-2, 0, 2, 4, 6], against: ep2}
stop: {min_errors: 100, min_channels: 1024, max_channels: 8192}
plot:
  title: "{constellation}, {bits}, {antennas}, {users}, {spacing}, {channel}"
  cost_at: 2
