# @package _global_
# A 16 x 16 array at 1 bit: the error along one direction, along both, and to designed neighbours.
defaults:
  - override /receivers: [sdep0, kbest1, kbest_designed, near_ml]
name: planar
scenario:
  antennas: 256
  rows: 16
  spacing_wavelengths: 0.25
  spread_deg: 80
  elevation_spread_deg: 40
  constellation: 64QAM
  vectors_per_channel: 24
adc: {bits: 1}
receivers:
  columns:
    label: "K-best, {order}"
    adc: {order: 1, along: columns}
    detector: ${..kbest1.detector}
    color: "#56B4E9"
    marker: "v"
  both:
    label: "K-best, {order}"
    adc: {order: 1, along: both}
    detector: ${..kbest1.detector}
    color: "#AA4499"
    marker: "X"
sweep: {values: [6, 8, 10, 12, 14, 18, 22]}
stop: {min_errors: 100, min_channels: 256, max_channels: 1024}
plot:
  title: "{constellation}, {bits}, {antennas}, {users}, {spacing}, {channel}"
  curves: [sdep0, kbest1, columns, both, kbest_designed, near_ml]
