# @package _global_
# SER against SNR for 16-QAM at 3 bits, with and without mutual coupling.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: snr_16qam
scenario: {constellation: 16QAM, center_deg: 20, spacing_wavelengths: 0.25}
sweep:
  values: [0, 5, 10, 15, 20, 25, 30]
  cases:
    - {label: no coupling, scenario: {coupling: false}}
    - {label: coupling, scenario: {coupling: true}}
stop: {min_errors: 200, min_channels: 128, max_channels: 512}
plot: {title: "{constellation}, {bits}, {spacing}, {channel}, {rule}"}
