# @package _global_
# SER against SNR for QPSK, at 1 and 3 bits.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, lmmse1_paper]
name: snr_sweep
scenario: {center_deg: 20, spacing_wavelengths: 0.25}
sweep:
  axis: scenario.snr_db
  values: [-5, -2.5, 0, 2.5, 5, 7.5, 10, 15, 20]
  cases:
    - {label: 3 bits, adc: {bits: 3}}
    - {label: 1 bit, adc: {bits: 1}}
stop: {min_errors: 300, min_channels: 128, max_channels: 640}
plot: {title: "{constellation}, {antennas}, {users}, {spacing}, {channel}, {rule}"}
