# @package receivers.kbest1
label: "K-best, {order}"
adc: {order: 1}
detector: {_target_: sdvb_torch.KBest, paths: 256}
color: "#0072B2"
marker: "o"
