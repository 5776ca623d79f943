name: iterative_pilots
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
  code_rate: 0.5
  code_length: 480
  codewords: 1
  decoder_iterations: 10
  decoder_schedule: layered
  decoder_rule: exact
adc:
  order: 2
  bits: 3
  step: null
  step_sigmas: null
  step_scale: 1.0
  steering_deg: null
  step_rule: null
  step_steering_deg: null
  shaping: binomial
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
  estimated_1:
    label: LMMSE estimate + EP, {rounds}
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
    decoder_iterations: 80
    color: '#88CCEE'
    marker: v
  estimated_8:
    label: LMMSE estimate + EP, {rounds}
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#009E73'
    marker: D
  jed_1:
    label: JED, {rounds}
    detector:
      _target_: sdvb_torch.JED
    decoder_iterations: 80
    color: '#CC6677'
    marker: s
  jed_8:
    label: JED, {rounds}
    detector:
      _target_: sdvb_torch.JED
      rounds: 2
      paths: 64
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#882255'
    marker: ^
  known_8:
    label: EP, channel known, {rounds}
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#332288'
    marker: '>'
  again_64:
    label: LMMSE estimate + EP, estimating again, {rounds}
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 64
    decoder_iterations: 2
    reestimates: true
    color: '#E69F00'
    marker: o
sweep:
  axis: scenario.snr_db
  values:
  - -6.5
  - -6
  - -5.5
  - -5
  - -4.5
  - -4.25
  - -4.125
  - -4
  - -3.5
  - -3
  - -2.5
  - -2
  - -1.5
  - -1
  - -0.5
  - 0
  - 1
  cases: []
  measure: ser
  target: null
  block_channels: 8
  trace_channels: 0
  against: null
  metrics:
  - throughput
stop:
  min_errors: 30
  min_channels: 16
  max_channels: 512
  metric: bler
  floor: 0.003
shard:
  index: 0
  count: 1
plot:
  title: LDPC (480, 240), QPSK, P = 16, 2nd order, 3 bits, N = 128, K = 16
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
