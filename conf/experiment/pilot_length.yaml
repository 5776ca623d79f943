# @package _global_
# SER and NMSE against the number of pilots, also with fewer than there are users.
defaults:
  - override /receivers: [lmmse_kbest, sdvb_jed, jed_learned, jed, known_channel]
name: pilot_length
scenario: {center_deg: 20, snr_db: 2, pilots: 16}
sweep: {axis: scenario.pilots, values: [8, 12, 16, 24, 32, 64]}
stop: {min_errors: 40, min_channels: 32, max_channels: 256}
plot: {title: "{constellation}, {adc}, {bits}, {snr}, {antennas}, {users}, {spacing}, {channel}", log_axis: true}
