"""A user's program. Release 2.0.0 ran it in this folder, which made the files beside it."""

import sdvb_torch as sd
from sdvb_torch.cli import main

LINK = {"device": "cpu", "scenario": {"antennas": 16, "users": 4, "vectors_per_channel": 8}}
SMALL = LINK | {
    "sweep": {"values": [0], "cases": [], "block_channels": 8, "trace_channels": 0},
    "stop": {"min_channels": 16, "max_channels": 16},
}
LOOP = {"steps": 2, "channels": 4, "validation_channels": 4, "validate_every": 2, "snrs_db": [0, 5]}
SWEEPS = {
    "paired": {"receivers": ["lmmse2", "ep2"], "sweep.against": "ep2", "sweep.trace_channels": 2},
    "moving": {"receivers": ["jed"], "scenario.pilots": 4, "scenario.doppler": 0.01},
    "best": {"receivers": ["best"], "scenario.code_rate": 0.5, "scenario.code_length": 48},
    "search": {"receivers": ["lmmse2"], "sweep.measure": "required_snr", "sweep.target": 0.1},
    "trained": {"receivers": ["oampnet2"], "receivers.oampnet2.train": LOOP | {"detector": {"layers": 2}}},
}

if __name__ == "__main__":
    for name, settings in SWEEPS.items():
        sd.sweep("snr_sweep", SMALL | {"name": name} | settings)
    for index in (0, 1):
        shard = {"count": 2, "index": index}
        sd.sweep("snr_sweep", SMALL | {"name": "shards", "receivers": ["ep2"], "shard": shard})
    sd.train("learn_adc", LINK | {"train": LOOP, "detector.iterations": 3})
    words = ["scenario.antennas=16", "scenario.users=4", "scenario.vectors_per_channel=8", "sweep.cases=[]"]
    main(["export", "conf=snr_sweep", *words, "receivers=[ep2]", "export.value=10", "export.file=trials.npz"])
