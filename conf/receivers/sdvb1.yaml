# @package receivers.sdvb1
defaults: [shared/vb@_here_, _self_]
label: "{vb}, {order}"
adc: {order: 1}
color: "#0072B2"
marker: "^"
