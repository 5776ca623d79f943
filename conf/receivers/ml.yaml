# @package receivers.ml
label: "{detector}, {order}"
quantized: false
detector: {_target_: sdvb_torch.ML}
color: "#000000"
marker: "."
