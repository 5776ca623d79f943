# The keys and their defaults are in sdvb_torch/results/settings/schema.py.
defaults:
  - sweep_schema
  - common
  - _self_
  - receivers: []
  - experiment: snr_sweep
