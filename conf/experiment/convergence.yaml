# @package _global_
# SER after each number of iterations, at 12 dB.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2]
name: convergence
scenario: {center_deg: 20, snr_db: 12}
vb: {tolerance: 0}
sweep: {axis: vb.iterations, values: [1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 30, 50]}
stop: {min_errors: 0, min_channels: 200, max_channels: 200}
plot: {title: "Convergence: {constellation}, {bits}, {snr}, {spacing}, {channel}, {rule}"}
