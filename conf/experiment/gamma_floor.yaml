# @package _global_
# Tests whether holding gamma down, by a factor or by fewer bits, lifts the VB error floor.
defaults:
  - override /receivers: [mf_vb, sdvb2]
name: gamma_floor
scenario: {center_deg: 20, snr_db: 12}
adc: {step_rule: distortion}
receivers:
  held_down:
    label: "{vb}, {order}, 0.3 γ"
    quantized: false
    detector: {_target_: sdvb_torch.UnfoldedSDVB, iterations: 50, initial_gains: [0.3, 0.3]}
    color: "#777777"
    marker: "v"
  sdvb2_held_down:
    label: "{vb}, {order}, 0.3 γ"
    detector: {_target_: sdvb_torch.UnfoldedSDVB, iterations: 50, initial_gains: [0.3, 0.3]}
    color: "#661100"
    marker: "<"
sweep: {axis: adc.bits, values: [2, 3, 4, 6, 8]}
stop: {min_errors: 0, min_channels: 384, max_channels: 384}
plot: {title: "{constellation}, {snr}, {spacing}, {channel}"}
