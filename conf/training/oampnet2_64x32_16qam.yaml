# @package _global_
# OAMP-Net2 with 10 layers: 64 x 32 Rayleigh, 16-QAM, no ADC.
name: oampnet2_64x32_16qam
quantized: false
scenario: {antennas: 64, users: 32, constellation: 16QAM, channel: rayleigh, vectors_per_channel: 16}
detector: {_target_: sdvb_torch.OAMPNet2, layers: 10}
train: {steps: 1000, channels: 32, snrs_db: [11, 12, 13, 14], learning_rate: 0.02, validate_every: 100, validation_channels: 256}
