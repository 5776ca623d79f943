# @package _global_
# SER with coupling as a 21-wavelength aperture is filled with 42 to 294 antennas.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: fixed_aperture
scenario:
  snr_db: 18
  coupling: true
  spacing_wavelengths: ${sdvb.div:21,${.antennas}}  # 14 cm at 45 GHz
sweep: {axis: scenario.antennas, values: [42, 84, 126, 168, 210, 252, 294]}
plot: {title: "{constellation}, {bits}, {snr}, {coupling}, {spacing}, {rule}"}
