# @package receivers.ep2
label: "EP, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.EP}
color: "#332288"
marker: ">"
