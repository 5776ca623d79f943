# @package _global_
# The GEPNet paper's 8 x 8 Rayleigh problem, beside its published points.
defaults:
  - override /receivers: []
name: published_8x8
scenario: {antennas: 8, users: 8, constellation: 16QAM, channel: rayleigh, vectors_per_channel: 1}
receivers:
  lmmse: {label: "LMMSE, biased", quantized: false, detector: {_target_: sdvb_torch.LMMSE, unbiased: false}, color: "#005A41", marker: h}
  ep: {label: EP, quantized: false, detector: {_target_: sdvb_torch.EP}, color: "#332288", marker: ">"}
  gepnet: {label: GEPNet, quantized: false, detector: {checkpoint: gepnet_8x8_16qam}, color: "#AA4499", marker: "*"}
  ml: {label: ML, quantized: false, detector: {_target_: sdvb_torch.ML}, color: "#000000", marker: .}
sweep: {values: [10, 15, 20, 25]}
stop: {min_errors: 300, min_channels: 2048, max_channels: 16384}
plot:
  title: "{constellation}, {antennas}, {users}, {channel}"
  # GNN-based-MIMO-Detection/GNN-based-MIMO-Detection at e729e34, GEPNet_MIMO_detector/Test_reports
  published:
    - {label: MMSE, source: Kosasih et al., like: lmmse, values: [10, 15, 20, 25], ser: [0.573, 0.388, 0.207, 0.0858]}
    - {label: EP, source: Kosasih et al., like: ep, values: [10, 15, 20, 25], ser: [0.523, 0.251, 0.0207, 1.49e-3]}
    - {label: GEPNet, source: Kosasih et al., like: gepnet, values: [10, 15, 20, 25], ser: [0.518, 0.216, 0.0112, 2.27e-4]}
