# @package receivers.fbm_detnet
label: "FBM-DetNet, {order}"
adc: {order: 0}
detector: {checkpoint: fbm_detnet_qpsk}
color: "#E69F00"
marker: "s"
