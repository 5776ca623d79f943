# @package receivers.detnet_wide
label: "DetNet, authors' widths"
adc: {order: 2}
detector: {checkpoint: detnet_wide_qpsk}
color: "#5C5C14"
marker: "3"
