# @package _global_
# Where 1 bit stops working: the SNR for 1 % BLER against the spacing and the sector. Needs the sionna extra.
defaults:
  - override /receivers: []
name: one_bit_loss
scenario: {center_deg: 20, snr_db: -5, code_rate: 0.5, decoder_iterations: 10}
adc: {bits: 1}
receivers:
  unquantised:
    label: "{order}"
    quantized: false
    detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#CC6677"
    marker: o
  conventional:
    label: "{order}, SDEP"
    adc: {order: 0}
    detector: {_target_: sdvb_torch.SDEP, iterations: 4, warm_up: 2, symbol_iterations: 2, symbol_damping: 0.7}
    rounds: 8
    color: "#E69F00"
    marker: s
  designed: {label: "{order}", adc: {shaping: designed, order: 8}, detector: *ep, rounds: 8, color: "#009E73", marker: D}
sweep:
  measure: required_snr
  target: 0.01
  axis: scenario.spacing_wavelengths
  values: [0.1667, 0.3333, 0.5]
  cases:
    - {label: sector of 40°, scenario: {spread_deg: 40}}
    - {label: sector of 120°, scenario: {spread_deg: 120}}
  block_channels: 8
stop: {metric: bler, min_errors: 15, min_channels: 16, max_channels: 768}
plot: {title: "EP, {rounds}, {code}, {bits}, {antennas}, {users}", panels: true}
