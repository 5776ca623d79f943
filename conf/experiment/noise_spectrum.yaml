# @package _global_
# The spatial spectrum of the quantisation noise for orders 0 to 2.
defaults:
  - override /receivers: [mf_qvb, sdvb1, sdvb2]
name: noise_spectrum
scenario: {center_deg: 20, snr_db: 12}
receivers:
  mf_qvb: {label: conventional}
  sdvb1: {label: "{order}"}
  sdvb2: {label: "{order}"}
sweep:
  measure: spectrum
  values: [-90, -80, -70, -60, -50, -40, -30, -20, -10, -5, 0, 4, 8, 11, 14, 16, 18, 20,
           22, 24, 26, 29, 32, 36, 40, 45, 50, 60, 70, 80, 90]
stop: {max_channels: 256}
plot: {title: "{bits}, {snr}, {spacing}, {steering}"}
