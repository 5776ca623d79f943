# @package _global_
# GEPNet, started at EP: 8 x 8 Rayleigh, 16-QAM, no ADC.
name: gepnet_8x8_16qam
quantized: false
scenario: {antennas: 8, users: 8, constellation: 16QAM, channel: rayleigh, normalization: average, vectors_per_channel: 1}
detector: {_target_: sdvb_torch.GEPNet, iterations: 20, damping: 0.05, cavity_logits: true}
train:
  steps: 1700
  channels: 64
  snrs_db: [17, 19]
  learning_rate: 0.003
  loss_exponent: 0.3
  validate_every: 850
  validation_channels: 2048
