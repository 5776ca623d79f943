# @package _global_
# SER against the ADC's resolution, at two spacings.
defaults:
  - override /receivers: [mf_vb, sdvb1, sdvb2]
name: resolution
scenario: {snr_db: 12}
sweep:
  axis: adc.bits
  values: [1, 2, 3, 4, 5, 6]
  cases:
    - {label: d = λ/6, scenario: {spacing_wavelengths: "${sdvb.div:1,6}"}}
    - {label: d = λ/8, scenario: {spacing_wavelengths: 0.125}}
stop: {min_errors: 400, min_channels: 128}
plot: {title: "{constellation}, {snr}, {channel}, {rule}"}
