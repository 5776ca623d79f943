# @package _global_
# MMNet-iid with 10 layers: 2nd order, 3 bits, QPSK.
name: mmnet_iid_qpsk
detector: {_target_: sdvb_torch.MMNet, users: "${scenario.users}", layers: 10}
train: {steps: 1500, channels: 64, learning_rate: 0.02, validate_every: 150}
