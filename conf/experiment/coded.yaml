# @package _global_
# BLER and coded BER with a rate-1/2 5G LDPC code. Needs the sionna extra.
defaults:
  - override /receivers: [sdvb2, unfolded2, lmmse2, ep2, kbest2]
name: coded
scenario: {center_deg: 20, code_rate: 0.5}
sweep: {values: [-5, -4.5, -4, -3.5, -3, -2.5, -2, -1.5, -1, -0.5, 0, 1, 2], trace_channels: 0}
stop: {metric: bler, min_errors: 50, min_channels: 32, max_channels: 384, floor: 0.002}
plot: {title: "{code}, {calibrated}, {constellation}, {adc}, {bits}, {antennas}, {users}"}
