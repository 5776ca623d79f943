# @package _global_
# DetNet with its authors' widths and their budget of about 600 million vectors, for a GPU.
defaults: [detnet_wide_qpsk, _self_]
name: detnet_full
train: {steps: 200000, channels: 750, learning_rate: 0.001, validate_every: 2000}
