# @package _global_
# SER against the error of the feedback taps, which is alike in gain and in phase.
defaults:
  - override /receivers: [kbest1, kbest2, kbest_designed]
name: tap_errors
scenario: {center_deg: 20, constellation: 16QAM, snr_db: 14, vectors_per_channel: 24}
adc:
  bits: 1
  phase_error_deg: ${sdvb.div:${.gain_error},0.0174533}
sweep:
  axis: adc.gain_error
  values: [0, 0.02, 0.05, 0.1, 0.15]
  cases:
    - {label: deviations unknown, adc: {knows_errors: false}}
    - {label: deviations told, adc: {knows_errors: true}}
stop: {min_errors: 100, min_channels: 256, max_channels: 2048}
plot: {title: "{constellation}, {bits}, {snr}, {spacing}, {channel}, {rule}"}
