# @package receivers.mf_qvb
defaults: [shared/vb@_here_, _self_]
label: "{vb}"
adc: {order: 0}
color: "#E69F00"
marker: "s"
