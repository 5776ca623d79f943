# @package _global_
# The ADC's step and steering, learned through SD-VB's fused backward pass from 30 degrees off the sector's centre.
name: learn_adc
adc: {steering_deg: -10}
scenario: {vectors_per_channel: 8}
detector: {_target_: sdvb_torch.SDVB, iterations: 20, tolerance: 0}
train: {learn_step: true, learn_steering: true, steps: 300, channels: 64, snrs_db: [4, 12], learning_rate: 0.03, validate_every: 30, validation_channels: 256}
