# sdvb train conf=unfolded_sdvb2_pilots output_dir=outputs/pilots_trained
# sdvb sweep conf=examples/sweep_trained_on_pilots.yaml
defaults:
  - override /receivers: []
scenario: {center_deg: 20, pilots: 16, vectors_per_channel: 8}
receivers:
  on_known:
    label: Trained on known channels
    estimator: {_target_: sdvb_torch.LMMSEEstimator}
    detector: {checkpoint: unfolded_sdvb2_qpsk}
  on_estimated:  # the checkpoint brings its estimator
    label: Trained on estimated channels
    detector: {checkpoint: outputs/pilots_trained/best.pt}
sweep: {values: [0, 4, 8, 12], trace_channels: 0}
stop: {min_channels: 8192, max_channels: 8192}
plot: {title: "Unfolded SD-VB behind the LMMSE estimate: {pilots}, {adc}, {bits}"}
