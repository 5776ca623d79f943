# @package _global_
# SER and NMSE against SNR with 16 pilots, at 3 bits and 1 bit.
defaults:
  - override /receivers: [ls_kbest, lmmse_sdvb, lmmse_kbest, sdvb_jed, jed_learned, jed, known_channel]
name: pilots
scenario: {center_deg: 20, pilots: 16}
sweep:
  values: [-2, 0, 2, 4, 6, 8, 12]
  cases:
    - {label: "3 bits, 2nd order", adc: {bits: 3, order: 2}}
    - {label: "1 bit, 1st order", adc: {bits: 1, order: 1}}
  trace_channels: 0
stop: {min_errors: 40, min_channels: 32, max_channels: 384}
plot: {title: "{constellation}, {pilots}, {antennas}, {users}, {spacing}, {channel}", panels: true}
