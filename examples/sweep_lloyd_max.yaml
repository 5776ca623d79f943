# Your own ADC beside the uniform quantiser, without and with feedback.
defaults:
  - override /receivers: [kbest0, kbest2]
name: lloyd_max
scenario: {center_deg: 20, vectors_per_channel: 24}
adc: {bits: 2}
receivers:
  lloyd_max:
    label: K-best, Lloyd-Max
    adc: {_target_: examples.lloyd_max.LloydMax, bits: 2}
    detector: {_target_: sdvb_torch.KBest, paths: 256}
sweep: {values: [-2, 0, 2, 4, 8]}
plot: {title: "{constellation}, {bits}, {channel}"}
