# @package receivers.sdep1
label: "SDEP, {order}"
adc: {order: 1}
detector: {_target_: sdvb_torch.SDEP}
color: "#CC79A7"
marker: "d"
