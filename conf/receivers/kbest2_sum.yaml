# @package receivers.kbest2_sum
label: "K-best, summed, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.KBest, paths: 256, soft: sum}
color: "#882255"
marker: "d"
