# @package _global_
# Unfolded SD-VB by backpropagation, with a bounded loss: 2nd order, 3 bits, 16-QAM.
defaults: [unfolded_sdvb2_16qam, _self_]
name: unfolded_sdvb2_16qam_backprop
scenario: {vectors_per_channel: 8}
train:
  steps: 2400
  channels: 32
  perturbations: 0
  loss_exponent: 0.3
  learning_rate: 0.02
  max_gradient_norm: 1
  validate_every: 400
