# @package receivers.kbest_designed
label: "K-best, {order}"
adc: {shaping: designed, order: 8}
detector: {_target_: sdvb_torch.KBest, paths: 256}
color: "#009E73"
marker: "D"
