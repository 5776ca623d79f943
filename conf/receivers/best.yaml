# @package receivers.best
label: "Best: {detector}, {order}"
detector: {_target_: sdvb_torch.best_receiver}
color: "#000000"
marker: "*"
