# @package _global_
# The trained detectors at spacings that they were not trained for.
defaults:
  - override /receivers: [sdvb2, unfolded2, oampnet2, detnet, ep2]
name: learned_spacing
scenario: {center_deg: 20, snr_db: 4, vectors_per_channel: 24}
vb: {iterations: 20}
sweep: {axis: scenario.spacing_wavelengths, values: [0.1, 0.125, "${sdvb.div:1,6}", 0.2, 0.25, "${sdvb.div:1,3}", 0.5]}
stop: {min_errors: 50, min_channels: 128, max_channels: 1024}
plot: {title: "Trained at d = λ/6: {constellation}, {bits}, {snr}"}
