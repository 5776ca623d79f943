name: ofdm_coded
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 128
  users: 16
  vectors_per_channel: 100
  snr_db: 12.0
  constellation: QPSK
  channel: sector
  paths: 20
  spacing_wavelengths: 0.16666666666666666
  center_deg: 20.0
  spread_deg: 40.0
  normalization: null
  user_gains_db: null
  coupling: false
  channel_error_db: null
  user_centers_deg: null
  user_spreads_deg: null
  rice_factor_db: null
  antenna_correlation: null
  pilots: 4
  rows: 1
  elevation_deg: 0.0
  elevation_spread_deg: 0.0
  subcarriers: 64
  guard_subcarriers: 4
  delay_taps: 8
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
  code_rate: 0.5
  code_length: 1200
  codewords: 1
  decoder_iterations: 10
  decoder_schedule: layered
  decoder_rule: exact
adc:
  order: 8
  bits: 1
  step: null
  step_sigmas: null
  step_scale: 1.0
  steering_deg: null
  step_rule: null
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
  conventional:
    label: LMMSE estimate, {order}, SDEP, {rounds}
    adc:
      order: 0
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.SDEP
      iterations: 4
      warm_up: 2
      symbol_iterations: 2
      symbol_damping: 0.7
    rounds: 8
    color: '#E69F00'
    marker: s
  estimated_1:
    label: LMMSE estimate, {order}, {rounds}
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
    decoder_iterations: 80
    color: '#88CCEE'
    marker: v
  estimated_8:
    label: LMMSE estimate, {order}, {rounds}
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#009E73'
    marker: D
  unquantised_8:
    label: LMMSE estimate, {order}, {rounds}
    quantized: false
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#555555'
    marker: '*'
  known_8:
    label: Channel known, {order}, {rounds}
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#332288'
    marker: '>'
  sparse_8:
    label: Sparse estimate, {order}, {rounds}
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#CC6677'
    marker: o
  again_8:
    label: Sparse, estimating again, {order}, {rounds}
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    reestimates: true
    color: '#882255'
    marker: ^
sweep:
  axis: scenario.snr_db
  values:
  - -6.5
  - -6.25
  - -6
  - -5.75
  - -5.5
  - -5.25
  - -5
  - -4.75
  - -4.5
  - -4.25
  - -4
  - -3.75
  - -3.5
  - -3.25
  - -3
  - -2.75
  - -2.5
  - -2.25
  - -2
  - -1.75
  - -1.5
  - -1.25
  - -1
  - -0.75
  - -0.5
  - -0.25
  - 0
  cases: []
  measure: ser
  target: null
  block_channels: 4
  trace_channels: 0
  against: null
  metrics:
  - throughput
stop:
  min_errors: 15
  min_channels: 16
  max_channels: 256
  metric: bler
  floor: 0.003
shard:
  index: 0
  count: 1
plot:
  title: EP, OFDM, 64 subcarriers, 8 delays, LDPC (1200, 600), QPSK, P = 4, 1 bit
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
  published: []
  spans: []
  own_metrics: []
export:
  file: null
  receiver: null
  value: null
  channels: 16
format_version: 2
