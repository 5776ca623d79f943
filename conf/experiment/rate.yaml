# @package _global_
# The rate that a decoder can get from each detector's LLRs, as they are and calibrated.
defaults:
  - override /receivers: [sdvb2, unfolded2, lmmse2, ep2, kbest2]
name: rate
scenario: {center_deg: 20, vectors_per_channel: 8}
sweep:
  values: [-8, -6, -4, -2, 0, 2, 4]
  cases:
    - {label: as given, calibrate: false}
    - {label: calibrated, calibrate: true}
stop: {metric: rate, min_errors: 0, min_channels: 2048, max_channels: 2048}
plot: {title: "{constellation}, {adc}, {bits}, {antennas}, {users}, {spacing}, {channel}", panels: true}
