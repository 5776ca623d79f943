# @package receivers.lmmse1
label: "LMMSE, {order}"
adc: {order: 1}
detector: {_target_: sdvb_torch.LMMSE}
color: "#009E73"
marker: "D"
