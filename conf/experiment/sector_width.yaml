# @package _global_
# SER against the width of the sector, for orders 0 to 2 and designed taps.
defaults:
  - override /receivers: [kbest0, kbest1, kbest2, kbest_designed, near_ml]
name: sector_width
scenario: {constellation: 16QAM, snr_db: 10, vectors_per_channel: 24}
adc: {bits: 2}
sweep:
  axis: scenario.spread_deg
  values: [40, 60, 80, 120, 180]
  cases:
    - {label: d = λ/4, scenario: {spacing_wavelengths: 0.25}}
    - {label: d = λ/2, scenario: {spacing_wavelengths: 0.5}}
stop: {min_errors: 100, min_channels: 256, max_channels: 1024}
plot: {title: "{constellation}, {bits}, {snr}, {antennas}, {users}, {rule}", panels: true}
