# @package receivers.ml2
label: "{detector}, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.ML}
color: "#CC3311"
marker: "H"
