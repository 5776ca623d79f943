name: sector_width
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 128
  users: 16
  vectors_per_channel: 24
  snr_db: 10.0
  constellation: 16QAM
  channel: sector
  paths: 20
  spacing_wavelengths: 0.16666666666666666
  center_deg: 0.0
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
  order: 2
  bits: 2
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
  kbest0:
    label: K-best, {order}
    adc:
      order: 0
    detector:
      _target_: sdvb_torch.KBest
      paths: 256
    color: '#E69F00'
    marker: s
  kbest1:
    label: K-best, {order}
    adc:
      order: 1
    detector:
      _target_: sdvb_torch.KBest
      paths: 256
    color: '#0072B2'
    marker: o
  kbest2:
    label: K-best, {order}
    adc:
      order: 2
    detector:
      _target_: sdvb_torch.KBest
      paths: 256
    color: '#AA4499'
    marker: X
  kbest_designed:
    label: K-best, {order}
    adc:
      shaping: designed
      order: 8
    detector:
      _target_: sdvb_torch.KBest
      paths: 256
    color: '#009E73'
    marker: D
  near_ml:
    label: K-best, {order}
    quantized: false
    detector:
      _target_: sdvb_torch.KBest
      paths: 256
    color: '#555555'
    marker: '*'
sweep:
  axis: scenario.spread_deg
  values:
  - 40
  - 60
  - 80
  - 120
  - 180
  cases:
  - label: d = λ/4
    scenario:
      spacing_wavelengths: 0.25
  - label: d = λ/2
    scenario:
      spacing_wavelengths: 0.5
  measure: ser
  target: null
  block_channels: null
  trace_channels: 8
  against: null
  metrics: []
stop:
  min_errors: 100
  min_channels: 256
  max_channels: 1024
  metric: ser
  floor: null
shard:
  index: 0
  count: 1
plot:
  title: 16-QAM, 2 bits, 10 dB, N = 128, K = 16, tuned steps
  panels: true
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
