# @package _global_
# FBM-DetNet with 24 layers, one network for each SNR: conventional 3-bit ADC, QPSK.
name: fbm_detnet_qpsk
adc: {order: 0}
detector: {_target_: sdvb_torch.FBMDetNet, layers: 24, snrs_db: "${train.snrs_db}"}
train: {steps: 2400, channels: 32, learning_rate: 0.02, validate_every: 300}
