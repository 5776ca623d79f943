name: learned_slow
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 128
  users: 16
  vectors_per_channel: 24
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
  gepnet:
    label: GEPNet
    adc:
      order: 2
    detector:
      checkpoint: gepnet_qpsk
    color: '#AA4499'
    marker: '*'
  mmnet:
    label: MMNet, trained for each channel
    adc:
      order: 2
    detector:
      _target_: sdvb_torch.MMNet
      form: channel
      start: lmmse
      steps: 60
      vectors: 100
      learning_rate: 0.0003
    color: '#882255'
    marker: p
  lmmse_vb2:
    label: LMMSE-QVB, {order}
    adc:
      order: 2
    detector:
      _target_: sdvb_torch.LMMSEVB
    color: '#117733'
    marker: d
  lmmse_vb:
    label: LMMSE-VB, {order}
    quantized: false
    detector:
      _target_: sdvb_torch.LMMSEVB
    color: '#88CCEE'
    marker: '8'
  ep2:
    label: EP, {order}
    adc:
      order: 2
    detector:
      _target_: sdvb_torch.EP
    color: '#332288'
    marker: '>'
  ml2:
    label: '{detector}, {order}'
    adc:
      order: 2
    detector:
      _target_: sdvb_torch.ML
    color: '#CC3311'
    marker: H
sweep:
  axis: scenario.snr_db
  values:
  - -2
  - 0
  - 2
  - 4
  cases: []
  measure: ser
  target: null
  block_channels: 16
  trace_channels: 8
  against: null
  metrics: []
stop:
  min_errors: 30
  min_channels: 32
  max_channels: 128
  metric: ser
  floor: null
shard:
  index: 0
  count: 1
plot:
  title: QPSK, 3 bits, N = 128, K = 16, d = λ/6, sector 20° ± 20°
  panels: false
  log_axis: false
  cost_at: 2.0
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
