# @package receivers.lmmse2
label: "LMMSE, {order}"
adc: {order: 2}
detector: {_target_: sdvb_torch.LMMSE}
color: "#005A41"
marker: "h"
