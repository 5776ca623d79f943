# @package _global_
# The trained detectors with other numbers of users. DetNet's weights fit 16 only.
defaults:
  - override /receivers: [sdvb2, unfolded2, oampnet2, ep2]
name: learned_users
scenario: {center_deg: 20, snr_db: 4, vectors_per_channel: 24}
vb: {iterations: 20}
sweep: {axis: scenario.users, values: [12, 14, 16, 18, 20, 24]}
stop: {min_errors: 50, min_channels: 128, max_channels: 1024}
plot: {title: "Trained for K = 16: {constellation}, {bits}, {snr}"}
