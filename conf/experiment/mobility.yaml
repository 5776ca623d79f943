# @package _global_
# The SNR that moving users need at 1 bit, with an estimate that stands still or tracks. Needs the sionna extra.
defaults:
  - override /receivers: []
name: mobility
scenario:
  antennas: 32
  users: 4
  spread_deg: 60
  spacing_wavelengths: 0.25
  snr_db: -1
  pilots: 8
  pilot_place: middle
  code_rate: 0.5
  code_length: 240
  decoder_iterations: 5
adc: {bits: 1}
calibrate: false  # it would take most of the time, and so few passes hardly need it
receivers:
  unquantised: &common
    label: "{order}"
    quantized: false
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 12
    reestimates: true
    color: "#555555"
    marker: "*"
  designed: {<<: *common, quantized: true, adc: {shaping: designed, order: 8}, color: "#009E73", marker: D}
  conventional:
    <<: *common
    quantized: true
    adc: {order: 0}
    detector: {_target_: sdvb_torch.SDEP, iterations: 4, warm_up: 2, symbol_iterations: 2, symbol_damping: 0.7}
    color: "#E69F00"
    marker: s
sweep:
  measure: required_snr
  target: 0.1
  axis: scenario.doppler
  values: [0.001, 0.002, 0.003, 0.004, 0.005]
  block_channels: 8
  cases:
    - {label: tracked}
    - label: still
      receivers: {unquantised: {tracks: false}, designed: {tracks: false}, conventional: {tracks: false}}
stop: {metric: bler, min_errors: 12, min_channels: 16, max_channels: 64}
plot: {title: "{code}, {pilots}, {bits}, {antennas}, {users}, {spacing}"}
