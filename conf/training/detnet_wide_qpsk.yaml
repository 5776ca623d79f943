# @package _global_
# DetNet with its authors' widths and 29 layers: 2nd order, 3 bits, QPSK.
name: detnet_wide_qpsk
detector: {_target_: sdvb_torch.DetNet, users: "${scenario.users}", layers: 29, widths: authors}
train: {steps: 5000, learning_rate: 0.003, validate_every: 500}
