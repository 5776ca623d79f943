# @package _global_
# The SNR for 1 % BLER at each resolution: sdvb table <folder> --snr-at 0.01. Needs the sionna extra.
defaults:
  - override /receivers: []
name: coded_bits
scenario: {center_deg: 20, code_rate: 0.5}
receivers:
  vb: {label: "{vb}", detector: {_target_: sdvb_torch.SDVB}, color: "#D55E00", marker: o}
  lmmse: {label: LMMSE, detector: {_target_: sdvb_torch.LMMSE}, color: "#005A41", marker: h}
  ep: {label: EP, detector: {_target_: sdvb_torch.EP}, color: "#332288", marker: ">"}
  sdep: {label: SDEP, detector: {_target_: sdvb_torch.SDEP}, color: "#997700", marker: p}
  kbest: {label: "K-best", detector: {_target_: sdvb_torch.KBest, paths: 256}, color: "#882255", marker: X}
sweep:
  values: [-3.5, -3, -2.5, -2, -1.5, -1, 0, 1, 2, 4]
  cases:
    - {label: "1 bit, 1st order", adc: {bits: 1, order: 1}}
    - {label: "2 bits, 2nd order", adc: {bits: 2, order: 2}}
    - {label: "3 bits, 2nd order", adc: {bits: 3, order: 2}}
    - label: unquantised
      receivers:
        vb: {quantized: false}
        lmmse: {quantized: false}
        ep: {quantized: false}
        sdep: {quantized: false}
        kbest: {quantized: false}
  trace_channels: 0
stop: {metric: bler, min_errors: 25, min_channels: 32, max_channels: 192, floor: 0.005}
plot: {title: "{code}, {calibrated}, {constellation}, {antennas}, {users}, {spacing}, {channel}", panels: true}
