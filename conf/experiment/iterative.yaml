# @package _global_
# BLER with rounds between the detector and the decoder, which has 80 iterations in all. Needs the sionna extra.
defaults:
  - override /receivers: []
name: iterative
scenario: {center_deg: 20, code_rate: 0.5, decoder_iterations: 10}
receivers:
  kbest:
    label: "K-best, {rounds}"
    detector: {_target_: sdvb_torch.KBest, paths: 256}
    decoder_iterations: 80
    color: "#882255"
    marker: d
  ep_1: {label: "EP, {rounds}", detector: {_target_: sdvb_torch.EP}, decoder_iterations: 80, color: "#88CCEE", marker: v}
  ep_2: {label: "EP, {rounds}", detector: &ep {_target_: sdvb_torch.EP, iterations: 4, damping: 0.7}, rounds: 2, decoder_iterations: 40, color: "#44AA99", marker: "<"}
  ep_4: {label: "EP, {rounds}", detector: *ep, rounds: 4, decoder_iterations: 20, color: "#0072B2", marker: ^}
  ep_8: {label: "EP, {rounds}", detector: *ep, rounds: 8, color: "#332288", marker: ">"}
  vb_8: {label: "{vb}, {rounds}", detector: {_target_: sdvb_torch.SDVB, iterations: 4}, rounds: 8, color: "#D55E00", marker: o}
  pic_8: {label: "MMSE-PIC, {rounds}", detector: {_target_: sdvb_torch.LMMSE}, rounds: 8, color: "#005A41", marker: h}
  bound: {label: Single-user bound, quantized: false, detector: {_target_: sdvb_torch.SingleUserBound}, decoder_iterations: 80, color: "#999999", marker: +}
sweep:
  values: [-7.5, -7, -6.75, -6.5, -6.25, -6, -5.75, -5.5, -5.25, -5, -4.75, -4.5, -4.25, -4, -3.5, -3, -2.5, -2]
  metrics: [throughput]
  block_channels: 16
  trace_channels: 0
stop: {metric: bler, min_errors: 50, min_channels: 32, max_channels: 1024, floor: 0.002}
plot: {title: "{code}, {constellation}, {adc}, {bits}, {antennas}, {users}"}
