# @package receivers.lmmse_vb2
label: "LMMSE-QVB, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.LMMSEVB}
color: "#117733"
marker: "d"
