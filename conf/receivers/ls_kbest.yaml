# @package receivers.ls_kbest
estimator: {_target_: sdvb_torch.LSEstimator}
detector: {_target_: sdvb_torch.KBest, paths: 256}
label: "Least squares + K-best"
color: "#E69F00"
marker: "s"
