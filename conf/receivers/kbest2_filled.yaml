# @package receivers.kbest2_filled
label: "K-best, filled, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.KBest, paths: 256, soft: filled}
color: "#DDAA33"
marker: "*"
