# @package receivers.gepnet
label: GEPNet
adc: {order: 2}
detector: {checkpoint: gepnet_qpsk}
color: "#AA4499"
marker: "*"
