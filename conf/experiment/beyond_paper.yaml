# @package _global_
# The paper's receivers, the near-optimal ones and the bounds, at 1 and 3 bits.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, ep1, ep2, sdep0, sdep1, kbest2, near_ml, ml, single_user]
name: beyond_paper
scenario: {center_deg: 20, vectors_per_channel: 24}
sweep:
  values: [-4, -2, 0, 2, 4, 8, 12]
  cases:
    - {label: 3 bits, adc: {bits: 3}}
    - {label: 1 bit, adc: {bits: 1}}
stop: {min_errors: 50, min_channels: 128, max_channels: 2048}
plot:
  title: "{constellation}, {antennas}, {users}, {spacing}, {channel}"
  panels: true
  hide: [near_ml]  # ML is the reference; 256 paths stay in the table
