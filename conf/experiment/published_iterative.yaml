# @package _global_
# Sionna's tutorial on iterative detection and decoding, beside its points. The SNR is its Eb/N0 + 9.03 dB.
defaults:
  - override /receivers: []
name: published_iterative
scenario:
  antennas: 16
  users: 4
  constellation: 16QAM
  channel: rayleigh
  normalization: column
  code_rate: 0.5
  code_length: 2304
  decoder_iterations: 12
  decoder_rule: min_sum
  decoder_schedule: flooding
calibrate: false
receivers:
  lmmse: {label: LMMSE, quantized: false, detector: {_target_: sdvb_torch.LMMSE}, color: "#005A41", marker: h}
  ep: {label: EP, quantized: false, detector: {_target_: sdvb_torch.EP}, color: "#332288", marker: ">"}
  pic_2: {label: "MMSE-PIC, {rounds}", quantized: false, detector: {_target_: sdvb_torch.LMMSE}, rounds: 2, color: "#E69F00", marker: s}
  pic_3: {label: "MMSE-PIC, {rounds}", quantized: false, detector: {_target_: sdvb_torch.LMMSE}, rounds: 3, color: "#D55E00", marker: o}
sweep: {values: [1.03, 2.03, 3.03, 4.03], block_channels: 16}
stop: {metric: bler, min_errors: 200, min_channels: 256, max_channels: 4096, floor: 0.0005}
plot:
  title: "{code}, min-sum, {constellation}, {antennas}, {users}, {channel}"
  # NVlabs/sionna at commit 0aeca34, before 1.0: the stored outputs of
  # examples/Introduction_to_Iterative_Detection_and_Decoding.ipynb
  published:
    - {label: LMMSE, source: Sionna, like: lmmse, values: [1.03, 2.03, 3.03, 4.03], bler: [0.972, 0.343, 0.0317, 0.00229]}
    - {label: EP, source: Sionna, like: ep, values: [1.03, 2.03, 3.03, 4.03], bler: [0.950, 0.303, 0.0177, 0.00043]}
    - {label: 2 rounds, source: Sionna, like: pic_2, values: [1.03, 2.03, 3.03], bler: [0.676, 0.0545, 0.00125]}
    - {label: 3 rounds, source: Sionna, like: pic_3, values: [1.03, 2.03, 3.03], bler: [0.602, 0.0186, 0.00015]}
