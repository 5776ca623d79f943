# @package receivers.jed_learned
detector: {_target_: sdvb_torch.JED}
knows_covariance: false
label: "JED, {covariance}"
color: "#56B4E9"
marker: "v"
