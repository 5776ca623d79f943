name: learned_users
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 128
  users: 16
  vectors_per_channel: 24
  snr_db: 4.0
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
  iterations: 20
  tolerance: 1.0e-05
  schedule: interleaved
  moments: exact
  prior_shape: 0.0
  prior_rate: 0.0
  backend: auto
receivers:
  sdvb2:
    detector:
      _target_: sdvb_torch.SDVB
      iterations: 20
      tolerance: 1.0e-05
      schedule: interleaved
      moments: exact
      prior_shape: 0.0
      prior_rate: 0.0
      backend: auto
    label: '{vb}, {order}'
    adc:
      order: 2
    color: '#D55E00'
    marker: o
  unfolded2:
    label: Unfolded SD-VB
    adc:
      order: 2
    detector:
      checkpoint: unfolded_sdvb2_qpsk
    color: '#7A1F00'
    marker: P
  oampnet2:
    label: OAMP-Net2
    adc:
      order: 2
    detector:
      checkpoint: oampnet2_qpsk
    color: '#44AA99'
    marker: '1'
  ep2:
    label: EP, {order}
    adc:
      order: 2
    detector:
      _target_: sdvb_torch.EP
    color: '#332288'
    marker: '>'
sweep:
  axis: scenario.users
  values:
  - 12
  - 14
  - 16
  - 18
  - 20
  - 24
  cases: []
  measure: ser
  target: null
  block_channels: null
  trace_channels: 8
  against: null
  metrics: []
stop:
  min_errors: 50
  min_channels: 128
  max_channels: 1024
  metric: ser
  floor: null
shard:
  index: 0
  count: 1
plot:
  title: 'Trained for K = 16: QPSK, 3 bits, 4 dB'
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
