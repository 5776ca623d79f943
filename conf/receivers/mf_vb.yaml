# @package receivers.mf_vb
defaults: [shared/vb@_here_, _self_]
label: "{vb}, {order}"
quantized: false
color: "#000000"
marker: "x"
