name: rough_link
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
  interferer_db: 30
  interferer_deg: -45
  interferer_spread_deg: 10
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
  order: 2
  bits: 1
  step: null
  step_sigmas: null
  step_scale: 1.0
  steering_deg: null
  step_rule: null
  step_steering_deg: null
  shaping: binomial
  taps: null
  along: rows
  gain_error: 0.05
  phase_error_deg: 2.9
  offset_error: 0.0
  knows_errors: false
  module: null
  hardware_seed: 0
  fit_vectors: 4096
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
  designed:
    label: '{order}'
    adc:
      shaping: designed
      order: 8
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    interference: estimated
    rounds: 8
    reestimates: true
    color: '#009E73'
    marker: D
  unquantised:
    label: '{order}'
    adc: {}
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    interference: estimated
    rounds: 8
    reestimates: true
    color: '#CC6677'
    marker: o
    quantized: false
  first_order:
    label: '{order}'
    adc:
      order: 1
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    interference: estimated
    rounds: 8
    reestimates: true
    color: '#332288'
    marker: v
  conventional:
    label: '{order}'
    adc:
      order: 0
    estimator:
      _target_: sdvb_torch.SparseEstimator
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    interference: estimated
    rounds: 8
    reestimates: true
    color: '#E69F00'
    marker: s
  paper:
    label: '{order}, {vb} (the paper)'
    adc:
      order: 1
    estimator:
      _target_: sdvb_torch.LMMSEEstimator
    detector:
      _target_: sdvb_torch.SDVB
    interference: ignored
    decoder_iterations: 80
    color: '#0072B2'
    marker: ^
sweep:
  axis: scenario.snr_db
  values:
  - -5.75
  - -5.5
  - -5.375
  - -5.25
  - -5
  - -4.75
  - -4.5
  - -4.25
  - 0
  - 1
  - 2
  - 4
  cases: []
  measure: ser
  target: null
  block_channels: 4
  trace_channels: 0
  against: null
  metrics: []
stop:
  min_errors: 15
  min_channels: 8
  max_channels: 64
  metric: bler
  floor: 0.01
shard:
  index: 0
  count: 1
plot:
  title: OFDM, 64 subcarriers, 8 delays, P = 4, LDPC (1200, 600), 1 bit, interferer
    at +30 dB from -45°, tap errors of 5 %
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
