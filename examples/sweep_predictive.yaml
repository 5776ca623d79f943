# The predictive loop against an interferer's power, to set beside conf=interferer. Needs the sionna extra.
defaults:
  - override /receivers: []
name: predictive
scenario:
  center_deg: 20
  snr_db: -5
  code_rate: 0.5
  decoder_iterations: 10
  interferer_deg: -45
  interferer_spread_deg: 10
receivers:
  predictive:
    label: predictive loop
    adc: {_target_: examples.predictive_loop.PredictiveLoop}
    detector: {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#000000"
    marker: "*"
sweep: {measure: required_snr, target: 0.01, axis: scenario.interferer_db, values: [30, 40], block_channels: 8}
stop: {metric: bler, min_errors: 15, min_channels: 16, max_channels: 768}
plot: {title: "EP, {rounds}, {code}, {interferer}"}
