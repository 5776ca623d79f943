name: snr_sweep
seed: 0
device: cpu
output_dir: v3
precision: single
restart: false
scenario:
  antennas: 16
  users: 4
  vectors_per_channel: 8
  snr_db: 12.0
  paths: 20
  spacing_wavelengths: 0.25
  center_deg: 20.0
  spread_deg: 40.0
  user_gains_db: null
  channel_error_db: null
  user_centers_deg: null
  user_spreads_deg: null
  rice_factor_db: null
  antenna_correlation: null
  constellation: QPSK
  points: null
  priors: null
  ebn0_db: null
  channel: sector
  normalization: null
  coupling: false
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
  skip_blocked: false
  channel_cov_file: null
  code_rate: null
  code_length: 480
  decoder_iterations: 20
  decoder_schedule: flooding
  decoder_rule: exact
  pilots: 0
  pilot_file: null
adc:
  order: 2
  bits: 3
  step: null
  step_sigmas: 1.0
  step_scale: 1.0
  steering_deg: null
  step_rule: distortion
  step_steering_deg: null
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
  mf_vb:
    detector:
      _target_: sdvb_torch.SDVB
      iterations: 50
      tolerance: 1.0e-05
      schedule: interleaved
      moments: exact
      prior_shape: 0.0
      prior_rate: 0.0
      backend: auto
    label: '{vb}, {order}'
    quantized: false
    color: '#000000'
    marker: x
  sdvb2:
    detector:
      _target_: sdvb_torch.SDVB
      iterations: 50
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
  lmmse1:
    label: LMMSE, {order}
    adc:
      order: 1
    detector:
      _target_: sdvb_torch.LMMSE
    color: '#009E73'
    marker: D
sweep:
  axis: scenario.snr_db
  values:
  - 0
  - 10
  cases: []
  measure: ser
  block_channels: 8
  trace_channels: 8
  metrics: []
stop:
  min_errors: 20
  min_channels: 16
  max_channels: 60
  metric: ser
  floor: null
shard:
  index: 0
  count: 1
plot:
  title: QPSK, N = 16, K = 4, d = λ/4, sector 20° ± 20°
  panels: false
  log_axis: false
  cost_at: null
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
  own_metrics: []
export:
  file: null
  receiver: null
  value: null
  channels: 16
