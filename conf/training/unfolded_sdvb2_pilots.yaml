# @package _global_
# Unfolded SD-VB as in unfolded_sdvb2_qpsk, but on channels that are estimated from 16 pilots.
defaults: [unfolded_sdvb2_qpsk, _self_]
name: unfolded_sdvb2_pilots
estimator: {_target_: sdvb_torch.LMMSEEstimator}
scenario: {pilots: 16}
