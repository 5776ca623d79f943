# @package _global_
# GEPNet, started at EP: 2nd order, 3 bits, QPSK.
name: gepnet_qpsk
scenario: {vectors_per_channel: 1}
detector: {_target_: sdvb_torch.GEPNet, damping: 0.1, cavity_logits: true}
train:
  steps: 1000
  channels: 32
  snrs_db: [-2, 0]
  learning_rate: 0.003
  loss_exponent: 0.3
  validate_every: 500
  validation_channels: 768
