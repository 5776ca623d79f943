# @package _global_
# Everything together: OFDM, pilots, an estimated interferer, and 1 bit with fitted taps. Needs the sionna extra.
defaults:
  - override /receivers: []
name: rough_link
scenario:
  center_deg: 20
  subcarriers: 64
  guard_subcarriers: 4
  delay_taps: 8
  pilots: 4
  code_rate: 0.5
  code_length: 1200
  decoder_iterations: 10
  interferer_db: 30
  interferer_deg: -45
  interferer_spread_deg: 10
adc: {bits: 1, gain_error: 0.05, phase_error_deg: 2.9, hardware_seed: "${seed}", fit_vectors: 4096}
receivers:
  designed: &ours
    label: "{order}"
    adc: {shaping: designed, order: 8}
    estimator: {_target_: sdvb_torch.SparseEstimator}
    detector: {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    interference: estimated
    rounds: 8
    reestimates: true
    color: "#009E73"
    marker: D
  unquantised: {<<: *ours, adc: {}, quantized: false, color: "#CC6677", marker: o}
  first_order: {<<: *ours, adc: {order: 1}, color: "#332288", marker: v}
  conventional: {<<: *ours, adc: {order: 0}, color: "#E69F00", marker: s}
  paper:
    label: "{order}, {vb} (the paper)"
    adc: {order: 1}
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: {_target_: sdvb_torch.SDVB}
    interference: ignored
    decoder_iterations: 80
    color: "#0072B2"
    marker: ^
sweep: {values: [-5.75, -5.5, -5.375, -5.25, -5, -4.75, -4.5, -4.25, 0, 1, 2, 4], block_channels: 4, trace_channels: 0}
stop: {metric: bler, min_errors: 15, min_channels: 8, max_channels: 64, floor: 0.01}
plot: {title: "{ofdm}, {pilots}, {code}, {bits}, {interferer}, tap errors of 5 %"}
