# @package _global_
# GEPNet, started at EP: 8 x 8 Rayleigh, 16-QAM, no ADC.
name: gepnet_8x8_16qam
quantized: false
scenario: {antennas: 8, users: 8, constellation: 16QAM, channel: rayleigh, vectors_per_channel: 1}
detector: {_target_: sdvb_torch.GEPNet, iterations: 30, damping: "${div:1,30}", training_iterations: 10, cavity_logits: true}
train:
  steps: 2400
  channels: 64
  snrs_db: [16, 18]
  learning_rate: 0.003
  loss_exponent: 0.3
  validate_every: 2400
  validation_channels: 2048
