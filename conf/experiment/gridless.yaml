# @package _global_
# The error of a channel estimate with two paths for each user, behind 1 bit and beside the Cramér-Rao bound.
defaults:
  - override /receivers: []
name: gridless
scenario: {antennas: 64, users: 4, paths: 2, spread_deg: 60, spacing_wavelengths: 0.25, pilots: 16, vectors_per_channel: 16}
adc: {bits: 1, shaping: designed, order: 8, step_rule: distortion}
receivers:
  unquantised: &sparse
    label: "Sparse, {order}"
    quantized: false
    estimator: {_target_: sdvb_torch.SparseEstimator}
    detector: {_target_: sdvb_torch.EP}
    color: "#555555"
    marker: "*"
  designed: {<<: *sparse, quantized: true, color: "#009E73", marker: D}
  conventional: {<<: *sparse, quantized: true, adc: {order: 0}, color: "#E69F00", marker: s}
  linear:
    label: "LMMSE estimate, {order}"
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: {_target_: sdvb_torch.EP}
    color: "#332288"
    marker: v
sweep: {values: [-10, -5, 0, 5, 10, 15, 20, 25, 30], trace_channels: 0}
stop: {metric: nmse, min_errors: 400, min_channels: 256, max_channels: 512}
plot:
  title: "Two paths a user, {pilots}, {bits}, {antennas}, {users}, {spacing}"
  published:
    - label: Cramér-Rao bound without an ADC  # 1.5 paths K / (N P SNR), for paths that lie apart
      like: unquantised
      values: [-10, -5, 0, 5, 10, 15, 20, 25, 30]
      nmse: [0.1172, 0.03706, 0.01172, 0.003706, 0.001172, 0.0003706, 0.0001172, 3.706e-05, 1.172e-05]
