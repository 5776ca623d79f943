# @package _global_
# Rounds with 16 pilots: the decoder's beliefs also refine JED's channel. Needs the sionna extra.
defaults:
  - override /receivers: []
name: iterative_pilots
scenario: {center_deg: 20, pilots: 16, code_rate: 0.5, decoder_iterations: 10}
receivers:
  estimated_1:
    label: "LMMSE estimate + EP, {rounds}"
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: {_target_: sdvb_torch.EP}
    decoder_iterations: 80
    color: "#88CCEE"
    marker: v
  estimated_8:
    label: "LMMSE estimate + EP, {rounds}"
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#009E73"
    marker: D
  jed_1: {label: "JED, {rounds}", detector: {_target_: sdvb_torch.JED}, decoder_iterations: 80, color: "#CC6677", marker: s}
  jed_8:
    label: "JED, {rounds}"
    detector: {_target_: sdvb_torch.JED, rounds: 2, paths: 64, iterations: 4, damping: 0.7}
    rounds: 8
    color: "#882255"
    marker: ^
  known_8: {label: "EP, channel known, {rounds}", detector: *ep, rounds: 8, color: "#332288", marker: ">"}
  again_64:
    label: "LMMSE estimate + EP, estimating again, {rounds}"
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: *ep
    rounds: 64
    decoder_iterations: 2
    reestimates: true
    color: "#E69F00"
    marker: o
sweep:
  values: [-6.5, -6, -5.5, -5, -4.5, -4.25, -4.125, -4, -3.5, -3, -2.5, -2, -1.5, -1, -0.5, 0, 1]
  metrics: [throughput]
  block_channels: 8
  trace_channels: 0
stop: {metric: bler, min_errors: 30, min_channels: 16, max_channels: 512, floor: 0.003}
plot: {title: "{code}, {constellation}, {pilots}, {adc}, {bits}, {antennas}, {users}"}
