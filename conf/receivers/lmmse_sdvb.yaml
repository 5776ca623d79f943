# @package receivers.lmmse_sdvb
defaults: [shared/vb@_here_, _self_]
estimator: {_target_: sdvb_torch.LMMSEEstimator}
label: "LMMSE + {vb}, {covariance}"
color: "#D55E00"
marker: "o"
