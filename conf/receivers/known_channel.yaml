# @package receivers.known_channel
detector: {_target_: sdvb_torch.KBest, paths: 256}
label: "K-best, channel known"
color: "#000000"
marker: "x"
