# sdvb sweep conf=examples/sweep_mine.yaml
defaults:
  - override /receivers: [sdvb2]
imports: [examples.my_detector]  # a checkpoint imports nothing by itself
scenario: {center_deg: 20}
sweep:
  values: [0, 4, 8, 12]
receivers:
  mine:
    label: Learned descent
    detector: {checkpoint: outputs/mine/best.pt}
