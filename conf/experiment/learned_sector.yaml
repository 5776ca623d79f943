# @package _global_
# The trained detectors in sectors that they were not trained for.
defaults: [learned_spacing, _self_]
name: learned_sector
sweep: {axis: scenario.center_deg, values: [-40, -20, 0, 20, 40, 50, 60]}
plot: {title: "Trained for a sector at 20°: {constellation}, {bits}, {snr}"}
