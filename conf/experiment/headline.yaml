# @package _global_
# How little a 1-bit array can lose: BLER from a conventional ADC to the single-user bound. Needs the sionna extra.
# Every receiver has 80 decoder iterations in all.
defaults:
  - override /receivers: []
name: headline
scenario: {center_deg: 20, code_rate: 0.5, decoder_iterations: 10}
adc: {bits: 1}
receivers:
  paper:
    label: "{order}, {vb} (the paper)"
    adc: {order: 1}
    detector: {_target_: sdvb_torch.SDVB}
    decoder_iterations: 80
    color: "#0072B2"
    marker: ^
  conventional:  # with seed=100, SDEP beat EP, K-best and MMSE-PIC here, and more passes gained nothing
    label: "{order}, SDEP, {rounds}"
    adc: {order: 0}
    detector: {_target_: sdvb_torch.SDEP, iterations: 4, warm_up: 2, symbol_iterations: 2, symbol_damping: 0.7}
    rounds: 8
    color: "#E69F00"
    marker: s
  designed:
    label: "{order}, EP, {rounds}"
    adc: {shaping: designed, order: 8}
    detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#009E73"
    marker: D
  unquantised: {label: "{order}, EP, {rounds}", quantized: false, detector: *ep, rounds: 8, color: "#CC6677", marker: o}
  bound: {label: Single-user bound, quantized: false, detector: {_target_: sdvb_torch.SingleUserBound}, decoder_iterations: 80, color: "#999999", marker: +}
sweep:
  values: [-7.5, -7, -6.5, -6.25, -6, -5.75, -5.5, -4.5, -4, -3.75, -3.5, -3.25, -3, -2.5, -2, -1.5, -1]
  block_channels: 8
  trace_channels: 0
stop: {metric: bler, min_errors: 30, min_channels: 16, max_channels: 1024, floor: 0.004}
plot: {title: "{code}, {constellation}, {bits}, {antennas}, {users}"}
