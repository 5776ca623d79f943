# @package _global_
# MMNet-iid with its authors' budget: 10,000 steps of 500 channels.
defaults: [mmnet_iid_qpsk, _self_]
name: mmnet_iid_full
scenario: {vectors_per_channel: 1}
train: {steps: 10000, channels: 500, learning_rate: 0.001, validate_every: 500}
