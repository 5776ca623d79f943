# @package receivers.sdvb_jed
detector: {_target_: sdvb_torch.SDVBJED}
label: "{vb}-JED, {covariance}"
color: "#7A1F00"
marker: "P"
