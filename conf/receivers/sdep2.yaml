# @package receivers.sdep2
label: "SDEP, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.SDEP}
color: "#882255"
marker: "H"
