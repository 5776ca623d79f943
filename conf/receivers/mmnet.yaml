# @package receivers.mmnet
# A small share of the authors' 1,000 steps of 500 vectors for each channel, so it starts from LMMSE.
label: "MMNet, trained for each channel"
adc: {order: 2}
detector: {_target_: sdvb_torch.MMNet, form: channel, start: lmmse, steps: 60, vectors: 100, learning_rate: 0.0003}
color: "#882255"
marker: "p"
