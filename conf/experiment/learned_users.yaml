# @package _global_
# The trained detectors with other numbers of users. DetNet's weights fit 16 only.
defaults:
  - learned_spacing
  - _self_
  - override /receivers: [sdvb2, unfolded2, oampnet2, ep2]
name: learned_users
sweep: {axis: scenario.users, values: [12, 14, 16, 18, 20, 24]}
plot: {title: "Trained for K = 16: {constellation}, {bits}, {snr}"}
