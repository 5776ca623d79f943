# @package _global_
# The RE-MIMO paper's 64 x 32 Rayleigh problem, beside its published points.
defaults:
  - override /receivers: []
name: published_64x32
scenario: {antennas: 64, users: 32, constellation: 16QAM, channel: rayleigh, vectors_per_channel: 1}
receivers:
  lmmse: {label: "LMMSE, biased", quantized: false, detector: {_target_: sdvb_torch.LMMSE, unbiased: false}, color: "#005A41", marker: h}
  oampnet2: {label: OAMP-Net2, quantized: false, detector: {checkpoint: oampnet2_64x32_16qam}, color: "#44AA99", marker: o}
  ep: {label: EP, quantized: false, detector: {_target_: sdvb_torch.EP}, color: "#332288", marker: ">"}
sweep: {values: [11, 12, 13, 14, 15, 16]}
stop: {min_errors: 300, min_channels: 1024, max_channels: 16384}
plot:
  title: "{constellation}, {antennas}, {users}, {channel}"
  # krpratik/RE-MIMO at b71deaf, iid_channels/qam_16; its OAMP-Net has two numbers a layer
  published:
    - {label: MMSE, source: Pratik et al., like: lmmse, values: [11, 12, 13, 14, 15, 16], ser: [0.151, 0.103, 0.0643, 0.0363, 0.0182, 7.86e-3]}
    - {label: OAMP-Net, source: Pratik et al., like: oampnet2, values: [11, 12, 13, 14, 15, 16], ser: [0.0815, 0.0371, 0.0136, 4.09e-3, 1.05e-3, 2.30e-4]}
