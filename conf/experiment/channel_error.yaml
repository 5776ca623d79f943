# @package _global_
# SER against the error in the channel that the detector is given.
defaults:
  - override /receivers: [mf_vb, mf_qvb, sdvb1, sdvb2, lmmse1, ep2]
name: channel_error
scenario: {center_deg: 20, snr_db: 12}
sweep: {axis: scenario.channel_error_db, values: [-30, -20, -15, -10, -5, -2.5, 0, 5]}
stop: {max_channels: 512}
plot: {title: "{constellation}, {bits}, {snr}, {spacing}, {channel}"}
