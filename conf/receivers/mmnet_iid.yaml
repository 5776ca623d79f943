# @package receivers.mmnet_iid
label: MMNet-iid
adc: {order: 2}
detector: {checkpoint: mmnet_iid_qpsk}
color: "#CC6677"
marker: "4"
