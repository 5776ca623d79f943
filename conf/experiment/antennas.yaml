# @package _global_
# SER against the number of antennas, for 30 users.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: antennas
scenario: {snr_db: 8, users: 30}
sweep: {axis: scenario.antennas, values: [64, 128, 192, 256, 320, 384]}
stop: {max_channels: 256}
plot: {title: "{constellation}, {bits}, {snr}, {users}, {spacing}, {channel}, {rule}"}
