# @package _global_
# FBM-DetNet with its authors' budget: 2,000 steps of 1,000 vectors for each SNR.
defaults: [fbm_detnet_qpsk, _self_]
name: fbm_detnet_full
scenario: {vectors_per_channel: 100}
train: {steps: 12000, channels: 10, validate_every: 600}
