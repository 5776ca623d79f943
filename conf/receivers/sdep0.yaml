# @package receivers.sdep0
label: "SDEP, {order}"
adc: {order: 0}
detector: {_target_: sdvb_torch.SDEP}
color: "#997700"
marker: "p"
