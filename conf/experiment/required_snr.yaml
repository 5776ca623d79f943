# @package _global_
# The SNR that an SER of 1 % takes, against the ADC's resolution.
defaults:
  - override /receivers: [sdep0, kbest0, kbest1, kbest2, near_ml]
name: required_snr
scenario: {center_deg: 20, snr_db: 2, vectors_per_channel: 24}
sweep: {measure: required_snr, target: 0.01, axis: adc.bits, values: [1, 2, 3, 4]}
stop: {min_errors: 1000, min_channels: 64, max_channels: 4096}
plot: {title: "{constellation}, {antennas}, {users}, {channel}"}
