# @package _global_
# The SNR that 1 % BLER takes against an interferer's power, at 1 bit. Needs the sionna extra.
defaults:
  - override /receivers: []
name: interferer
scenario:
  center_deg: 20
  snr_db: -5
  code_rate: 0.5
  decoder_iterations: 10
  interferer_deg: -45
  interferer_spread_deg: 10
adc: {bits: 1}
receivers:
  unquantised:
    label: "{order}"
    quantized: false
    detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#CC6677"
    marker: o
  conventional:  # with seed=100, EP had a floor at +20 dB where SDEP decodes, and more passes gained nothing
    label: "{order}, SDEP"
    adc: {order: 0}
    detector: {_target_: sdvb_torch.SDEP, iterations: 4, warm_up: 2, symbol_iterations: 2, symbol_damping: 0.7}
    rounds: 8
    color: "#E69F00"
    marker: s
  paper: {label: "{order}", adc: {order: 1}, detector: *ep, rounds: 8, color: "#0072B2", marker: ^}
  designed: &designed {label: "{order}", adc: {shaping: designed, order: 8}, detector: *ep, rounds: 8, color: "#009E73", marker: D}
  estimated: {<<: *designed, label: "{order}, {interference}", interference: estimated, color: "#332288", marker: v}
sweep: {measure: required_snr, target: 0.01, axis: scenario.interferer_db, values: [10, 20, 30, 40], block_channels: 8}
stop: {metric: bler, min_errors: 15, min_channels: 16, max_channels: 768}
plot: {title: "EP, {rounds}, {code}, {bits}, {interferer}"}
