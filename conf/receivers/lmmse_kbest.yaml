# @package receivers.lmmse_kbest
estimator: {_target_: sdvb_torch.LMMSEEstimator}
detector: {_target_: sdvb_torch.KBest, paths: 256}
label: "LMMSE + K-best, {covariance}"
color: "#009E73"
marker: "D"
