# @package _global_
# GEPNet as its authors built it, with their budget of 49 million vectors: a day on a GPU.
defaults: [gepnet_8x8_16qam, _self_]
name: gepnet_full
detector: {iterations: 10, training_iterations: null, damping: 0.3, cavity_logits: false}
train: {steps: 383000, channels: 128, snrs_db: [10, 14, 18, 22, 26, 30], learning_rate: 0.001, loss_exponent: 0, validate_every: 2000}
