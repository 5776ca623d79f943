# @package receivers.ml
label: "ML, {order}"
quantized: false
detector: {_target_: sdvb_torch.ML}
color: "#000000"
marker: "."
