name: published_iterative
seed: 0
device: auto
output_dir: null
precision: single
restart: false
scenario:
  antennas: 16
  users: 4
  vectors_per_channel: 100
  snr_db: 12.0
  constellation: 16QAM
  channel: rayleigh
  paths: 20
  spacing_wavelengths: 0.16666666666666666
  center_deg: 0.0
  spread_deg: 40.0
  normalization: column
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
  code_rate: 0.5
  code_length: 2304
  codewords: 1
  decoder_iterations: 12
  decoder_schedule: flooding
  decoder_rule: min_sum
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
calibrate: false
vb:
  iterations: 50
  tolerance: 1.0e-05
  schedule: interleaved
  moments: exact
  prior_shape: 0.0
  prior_rate: 0.0
  backend: auto
receivers:
  lmmse:
    label: LMMSE
    quantized: false
    detector:
      _target_: sdvb_torch.LMMSE
    color: '#005A41'
    marker: h
  ep:
    label: EP
    quantized: false
    detector:
      _target_: sdvb_torch.EP
    color: '#332288'
    marker: '>'
  pic_2:
    label: MMSE-PIC, {rounds}
    quantized: false
    detector:
      _target_: sdvb_torch.LMMSE
    rounds: 2
    color: '#E69F00'
    marker: s
  pic_3:
    label: MMSE-PIC, {rounds}
    quantized: false
    detector:
      _target_: sdvb_torch.LMMSE
    rounds: 3
    color: '#D55E00'
    marker: o
sweep:
  axis: scenario.snr_db
  values:
  - 1.03
  - 2.03
  - 3.03
  - 4.03
  cases: []
  measure: ser
  target: null
  block_channels: 16
  trace_channels: 8
  against: null
  metrics: []
stop:
  min_errors: 200
  min_channels: 256
  max_channels: 4096
  metric: bler
  floor: 0.0005
shard:
  index: 0
  count: 1
plot:
  title: LDPC (2304, 1152), min-sum, 16-QAM, N = 16, K = 4, Rayleigh fading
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
  - label: LMMSE
    source: Sionna
    like: lmmse
    values:
    - 1.03
    - 2.03
    - 3.03
    - 4.03
    bler:
    - 0.972
    - 0.343
    - 0.0317
    - 0.00229
  - label: EP
    source: Sionna
    like: ep
    values:
    - 1.03
    - 2.03
    - 3.03
    - 4.03
    bler:
    - 0.95
    - 0.303
    - 0.0177
    - 0.00043
  - label: 2 rounds
    source: Sionna
    like: pic_2
    values:
    - 1.03
    - 2.03
    - 3.03
    bler:
    - 0.676
    - 0.0545
    - 0.00125
  - label: 3 rounds
    source: Sionna
    like: pic_3
    values:
    - 1.03
    - 2.03
    - 3.03
    bler:
    - 0.602
    - 0.0186
    - 0.00015
  spans: []
  own_metrics: []
export:
  file: null
  receiver: null
  value: null
  channels: 16
format_version: 2
