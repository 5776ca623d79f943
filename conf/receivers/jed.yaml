# @package receivers.jed
detector: {_target_: sdvb_torch.JED}
label: "JED, {covariance}"
color: "#332288"
marker: "^"
