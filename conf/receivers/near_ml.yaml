# @package receivers.near_ml
label: "K-best, {order}"
quantized: false
detector: {_target_: sdvb_torch.KBest, paths: 256}
color: "#555555"
marker: "*"
