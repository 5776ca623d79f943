name: interferer
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 128
  users: 16
  vectors_per_channel: 100
  snr_db: -5.0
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
  pilots: 0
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
  code_length: 480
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
    label: '{order}'
    quantized: false
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#CC6677'
    marker: o
  conventional:
    label: '{order}, SDEP'
    adc:
      order: 0
    detector:
      _target_: sdvb_torch.SDEP
      iterations: 4
      warm_up: 2
      symbol_iterations: 2
      symbol_damping: 0.7
    rounds: 8
    color: '#E69F00'
    marker: s
  paper:
    label: '{order}'
    adc:
      order: 1
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#0072B2'
    marker: ^
  designed:
    label: '{order}'
    adc:
      shaping: designed
      order: 8
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#009E73'
    marker: D
  estimated:
    label: '{order}, {interference}'
    adc:
      shaping: designed
      order: 8
    detector:
      _target_: sdvb_torch.EP
      iterations: 4
      damping: 0.7
    rounds: 8
    color: '#332288'
    marker: v
    interference: estimated
sweep:
  axis: scenario.interferer_db
  values:
  - 10
  - 20
  - 30
  - 40
  cases: []
  measure: required_snr
  target: 0.01
  block_channels: 8
  trace_channels: 8
  against: null
  metrics: []
stop:
  min_errors: 15
  min_channels: 16
  max_channels: 768
  metric: bler
  floor: null
shard:
  index: 0
  count: 1
plot:
  title: EP, 8 rounds, LDPC (480, 240), 1 bit, interferer from -45°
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
