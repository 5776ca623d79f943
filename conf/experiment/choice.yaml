# @package _global_
# The main receivers at one SNR, with and without the channel, behind two ADCs.
defaults:
  - override /receivers: []
name: choice
scenario: {center_deg: 20, pilots: 16}
receivers:
  sdvb: {label: SDVB, detector: {_target_: sdvb_torch.SDVB}, marker: o}
  unfolded: {label: UnfoldedSDVB, detector: {checkpoint: unfolded_sdvb2_qpsk}, marker: P}
  lmmse: {label: LMMSE, detector: {_target_: sdvb_torch.LMMSE}, marker: h}
  ep: {label: EP, detector: {_target_: sdvb_torch.EP}, marker: ">"}
  sdep: {label: SDEP, detector: {_target_: sdvb_torch.SDEP}, marker: "<"}
  kbest: {label: KBest, detector: {_target_: sdvb_torch.KBest, paths: 256}, marker: d}
  ml: {label: "{detector}", detector: {_target_: sdvb_torch.ML}, marker: .}
  estimated:
    label: LMMSEEstimator and KBest
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: {_target_: sdvb_torch.KBest}
    marker: s
  jed: {label: JED, detector: {_target_: sdvb_torch.JED}, marker: "*"}
  sdvb_jed: {label: SDVBJED, detector: {_target_: sdvb_torch.SDVBJED}, marker: v}
sweep:
  values: [2]
  trace_channels: 0
  cases:
    - {label: "2nd order, 3 bits", adc: {order: 2, bits: 3}}
    - label: 1st order, 1 bit
      adc: {order: 1, bits: 1}
      receivers: {unfolded: {detector: {checkpoint: unfolded_sdvb1_1bit_qpsk}}}
stop: {min_errors: 100, min_channels: 64, max_channels: 512}
plot: {title: "{constellation}, {antennas}, {users}, {spacing}, {channel}", panels: true}
