# @package _global_
# SER against the ADC's step, which the paper does not give.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1]
name: step_size
scenario: {center_deg: 20, snr_db: 12}
adc: {step_rule: distortion}
sweep:
  axis: adc.step_scale
  values: [0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 8]
  cases:
    - {label: 3 bits, adc: {bits: 3}}
    - {label: 1 bit, adc: {bits: 1}}
stop: {max_channels: 384}
plot: {title: "{constellation}, {snr}, {spacing}, {channel}", panels: true, log_axis: true}
