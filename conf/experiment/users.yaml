# @package _global_
# SER against the number of users, for 80 antennas.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: users
scenario: {snr_db: 8, antennas: 80}
sweep: {axis: scenario.users, values: [4, 6, 8, 10, 12, 16, 20, 25, 30]}
plot: {title: "{constellation}, {bits}, {snr}, {antennas}, {spacing}, {channel}, {rule}"}
