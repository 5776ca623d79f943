# @package receivers.ep1
label: "EP, {order}"
adc: {order: 1}
detector: {_target_: sdvb_torch.EP}
color: "#56B4E9"
marker: "<"
