# @package _global_
# SER against the antenna spacing, for 128 antennas.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: antenna_spacing
scenario: {snr_db: 5}
sweep:
  axis: scenario.spacing_wavelengths
  values: [0.0625, 0.1, 0.125, "${sdvb.div:1,6}", 0.2, 0.25, "${sdvb.div:1,3}", 0.4, 0.5]
plot: {title: "{constellation}, {bits}, {snr}, {antennas}, {channel}, {rule}"}
