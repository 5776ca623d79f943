# @package _global_
# SER against the width of the sector.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: angular_spread
scenario: {snr_db: 5}
sweep: {axis: scenario.spread_deg, values: [20, 30, 40, 50, 60, 70, 80, 100, 120, 150, 180]}
plot: {title: "{constellation}, {bits}, {snr}, {spacing}, {channel}, {rule}"}
