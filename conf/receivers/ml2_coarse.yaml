# @package receivers.ml2_coarse
# At the default step the loop runs away for a few vectors in a million, and ML floors near 1e-6.
label: "ML, {order}, {step}"
adc: {order: 2, step_scale: 1.2}
detector: {_target_: sdvb_torch.ML}
color: "#EE3377"
marker: '$\bigstar$'
