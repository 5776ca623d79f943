# @package receivers.kbest0
label: "K-best, {order}"
adc: {order: 0}
detector: {_target_: sdvb_torch.KBest, paths: 256}
color: "#E69F00"
marker: "s"
