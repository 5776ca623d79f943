# @package receivers.unfolded1_1bit
label: "Unfolded SD-VB, {order}"
adc: {order: 1}
detector: {checkpoint: unfolded_sdvb1_1bit_qpsk}
color: "#004488"
marker: "4"
