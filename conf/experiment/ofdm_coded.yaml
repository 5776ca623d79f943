# @package _global_
# A whole OFDM link at 1 bit: 4 pilot and 10 data symbols, LDPC and rounds. Needs the sionna extra.
defaults:
  - override /receivers: []
name: ofdm_coded
scenario:
  center_deg: 20
  subcarriers: 64
  guard_subcarriers: 4
  delay_taps: 8
  pilots: 4
  code_rate: 0.5
  code_length: 1200
  decoder_iterations: 10
adc: {bits: 1, shaping: designed, order: 8}
receivers:
  conventional:
    label: "LMMSE estimate, {order}, SDEP, {rounds}"
    adc: {order: 0}
    estimator: &lmmse {_target_: sdvb_torch.LMMSEEstimator}
    detector: {_target_: sdvb_torch.SDEP, iterations: 4, warm_up: 2, symbol_iterations: 2, symbol_damping: 0.7}
    rounds: 8
    color: "#E69F00"
    marker: s
  estimated_1:
    label: "LMMSE estimate, {order}, {rounds}"
    estimator: *lmmse
    detector: {_target_: sdvb_torch.EP}
    decoder_iterations: 80
    color: "#88CCEE"
    marker: v
  estimated_8: {label: "LMMSE estimate, {order}, {rounds}", estimator: *lmmse, detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}, rounds: 8, color: "#009E73", marker: D}
  unquantised_8: {label: "LMMSE estimate, {order}, {rounds}", quantized: false, estimator: *lmmse, detector: *ep, rounds: 8, color: "#555555", marker: "*"}
  known_8: {label: "Channel known, {order}, {rounds}", detector: *ep, rounds: 8, color: "#332288", marker: ">"}
  sparse_8: {label: "Sparse estimate, {order}, {rounds}", estimator: &sparse {_target_: sdvb_torch.SparseEstimator}, detector: *ep, rounds: 8, color: "#CC6677", marker: o}
  again_8: {label: "Sparse, estimating again, {order}, {rounds}", estimator: *sparse, detector: *ep, rounds: 8, reestimates: true, color: "#882255", marker: ^}
sweep:
  values: [-6.5, -6.25, -6, -5.75, -5.5, -4.5, -4, -3.75, -3.5, -3.25, -3, -2.5, -2, -1.5, -1, -0.75, -0.5, -0.25, 0]
  metrics: [throughput]
  block_channels: 4
  trace_channels: 0
stop: {metric: bler, min_errors: 15, min_channels: 16, max_channels: 256, floor: 0.003}
plot: {title: "EP, {ofdm}, {code}, {constellation}, {pilots}, {bits}"}
