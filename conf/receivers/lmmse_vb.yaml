# @package receivers.lmmse_vb
label: "LMMSE-VB, {order}"
quantized: false
detector: {_target_: sdvb_torch.LMMSEVB}
color: "#88CCEE"
marker: "8"
