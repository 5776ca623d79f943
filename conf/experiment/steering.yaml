# @package _global_
# SER against the ADC's steering angle, for three sectors.
defaults:
  - override /receivers: [mf_vb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: steering
scenario: {snr_db: 12}
sweep:
  axis: adc.steering_deg
  values: [-90, -60, -30, -15, 0, 15, 30, 45, 60, 90]
  cases:
    - {label: sector at 0°, scenario: {center_deg: 0}}
    - {label: sector at 30°, scenario: {center_deg: 30}}
    - {label: sector at 60°, scenario: {center_deg: 60}}
stop: {min_errors: 200, min_channels: 128, max_channels: 256}
plot: {title: "{constellation}, {bits}, {snr}, {spacing}, {channel}, {rule}", panels: true}
