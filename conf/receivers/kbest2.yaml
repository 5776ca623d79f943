# @package receivers.kbest2
label: "K-best, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.KBest, paths: 256}
color: "#AA4499"
marker: "X"
