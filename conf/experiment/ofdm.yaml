# @package _global_
# OFDM behind ADCs that convert time samples: SER against SNR at 1 to 3 bits.
defaults:
  - override /receivers: [kbest0, sdep0, kbest1, kbest2, sdvb1, near_ml]
name: ofdm
scenario: {center_deg: 20, subcarriers: 64, delay_taps: 8, vectors_per_channel: 2}
sweep:
  values: [-2, 0, 2, 4, 6, 8]
  cases:
    - {label: 1 bit, adc: {bits: 1}}
    - {label: 2 bits, adc: {bits: 2}}
    - {label: 3 bits, adc: {bits: 3}}
stop: {min_errors: 300, min_channels: 64, max_channels: 768, floor: 0.00001}
plot: {title: "{ofdm}, {constellation}, {antennas}, {users}, {channel}", panels: true}
