# @package _global_
# SER down to 1e-6 at 3 bits, with exact ML detection and the bounds.
defaults:
  - override /receivers: [sdvb2, unfolded2, lmmse2, ep2, ml2, ml, single_user]
name: deep
scenario: {center_deg: 20, vectors_per_channel: 8}  # intervals count channels, so each gets few vectors
sweep: {values: [-4, -2, 0, 1, 2, 3, 4, 5, 5.5]}
stop: {min_errors: 50, min_channels: 8192, max_channels: 1500000}
plot: {title: "{constellation}, {adc}, {bits}, {antennas}, {users}, {spacing}, {channel}"}
