name: gridless
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 64
  users: 4
  vectors_per_channel: 16
  snr_db: 12.0
  constellation: QPSK
  channel: sector
  paths: 2
  spacing_wavelengths: 0.25
  center_deg: 0.0
  spread_deg: 60.0
  normalization: null
  user_gains_db: null
  coupling: false
  channel_error_db: null
  user_centers_deg: null
  user_spreads_deg: null
  rice_factor_db: null
  antenna_correlation: null
  pilots: 16
  rows: 1
  elevation_deg: 0.0
  elevation_spread_deg: 0.0
  subcarriers: null
  guard_subcarriers: 0
  delay_taps: null
  delay_decay_db: 0.0
  fractional_bandwidth: 0.0
  pilot_layout: scrambled
  antenna_order: null
  empty_subcarriers: null
  first_delay: null
  interferer_db: null
  interferer_deg: -45.0
  interferer_spread_deg: 0.0
  skip_blocked: true
  doppler: 0.0
  carrier_offset: 0.0
  phase_noise_deg: 0.0
  pilot_place: front
  points: null
  priors: null
  ebn0_db: null
  circuit:
    load_ohm: 50.0
    noise_resistance_ohm: null
    current_noise_factor: 1.0
    correlation: '0'
    temperature_kelvin: 290.0
    bandwidth_hz: 20000000.0
  channel_file: null
  channel_variable: null
  channel_axes: null
  subcarrier_order: null
  channel_cov_file: null
  pilot_file: null
  code_rate: null
  code_length: 480
  codewords: 1
  decoder_iterations: 20
  decoder_schedule: layered
  decoder_rule: exact
adc:
  order: 8
  bits: 1
  step: null
  step_sigmas: null
  step_scale: 1.0
  steering_deg: null
  step_rule: distortion
  step_steering_deg: null
  shaping: designed
  taps: null
  along: rows
  gain_error: 0.0
  phase_error_deg: 0.0
  offset_error: 0.0
  knows_errors: false
  module: null
  hardware_seed: null
  fit_vectors: 0
imports: []
calibrate: null
vb:
  iterations: 50
  tolerance: 1.0e-05
  schedule: interleaved
  moments: exact
  prior_shape: 0.0
  prior_rate: 0.0
  backend: auto
receivers:
  unquantised:
    label: Sparse, {order}
    quantized: false
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
    color: '#555555'
    marker: '*'
  designed:
    label: Sparse, {order}
    quantized: true
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
    color: '#009E73'
    marker: D
  conventional:
    label: Sparse, {order}
    quantized: true
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
    color: '#E69F00'
    marker: s
    adc:
      order: 0
  linear:
    label: LMMSE estimate, {order}
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
    color: '#332288'
    marker: v
sweep:
  axis: scenario.snr_db
  values:
  - -10
  - -5
  - 0
  - 5
  - 10
  - 15
  - 20
  - 25
  - 30
  cases: []
  measure: ser
  target: null
  block_channels: null
  trace_channels: 0
  against: null
  metrics: []
stop:
  min_errors: 400
  min_channels: 256
  max_channels: 512
  metric: nmse
  floor: null
shard:
  index: 0
  count: 1
plot:
  title: Two paths a user, P = 16, 1 bit, N = 64, K = 4, d = λ/4
  panels: false
  log_axis: false
  cost_at: null
  trace_at: null
  metric: null
  style: screen
  size: null
  xlim: null
  ylim: null
  legend: below
  intervals: bars
  curves: null
  hide: []
  published:
  - label: Cramér-Rao bound without an ADC
    like: unquantised
    values:
    - -10
    - -5
    - 0
    - 5
    - 10
    - 15
    - 20
    - 25
    - 30
    nmse:
    - 0.1172
    - 0.03706
    - 0.01172
    - 0.003706
    - 0.001172
    - 0.0003706
    - 0.0001172
    - 3.706e-05
    - 1.172e-05
  spans: []
  own_metrics: []
export:
  file: null
  receiver: null
  value: null
  channels: 16
format_version: 2
