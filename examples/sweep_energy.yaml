# Bits for each joule against the ADC's bits, with 64-QAM at a rate of 3/4. Needs the sionna extra.
defaults:
  - override /receivers: []
name: energy
scenario: {center_deg: 20, constellation: 64QAM, snr_db: 16, code_rate: 0.75, code_length: 960, decoder_iterations: 10}
receivers:
  conventional:
    label: "{order}"
    adc: {order: 0}
    detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#E69F00"
    marker: s
  paper: {label: "{order}", adc: {order: 1}, detector: *ep, rounds: 8, color: "#0072B2", marker: ^}
  designed: {label: "{order}", adc: {shaping: designed, order: 8}, detector: *ep, rounds: 8, color: "#009E73", marker: D}
sweep:
  axis: adc.bits
  values: [1:7]
  metrics: [{_target_: examples.energy.BitsPerJoule}]
stop: {metric: bler, min_channels: 128, max_channels: 128}
plot: {metric: gigabits_per_joule, title: "EP, {rounds}, {code}, {constellation}, {snr}"}
