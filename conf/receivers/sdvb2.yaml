# @package receivers.sdvb2
defaults: [shared/vb@_here_, _self_]
label: "{vb}, {order}"
adc: {order: 2}
color: "#D55E00"
marker: "o"
