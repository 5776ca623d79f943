"""A user's program. Release 1.4.0 ran it in this folder, which made the files beside it."""

import numpy as np

import sdvb_torch as sd
from sdvb_torch.cli import main

LINK = {"device": "cpu", "scenario": {"antennas": 16, "users": 4, "vectors_per_channel": 8}}
SMALL = LINK | {
    "sweep": {"values": [0], "cases": [], "block_channels": 8, "trace_channels": 0},
    "stop": {"min_channels": 16, "max_channels": 16},
}
LOOP = {"steps": 2, "channels": 4, "validation_channels": 4, "validate_every": 2, "snrs_db": [0, 5]}
CODE = {
    "scenario.code_rate": 0.5,
    "scenario.code_length": 48,
    "sweep.values": [-3],
    "sweep.metrics": ["rate"],
}
# Each of these relies on a default that has changed since.
SWEEPS = {
    "rayleigh": {"receivers": ["sdvb2", "lmmse1"], "scenario.channel": "rayleigh"},
    "coded": CODE | {"receivers": ["kbest2", "jed"], "scenario.pilots": 4},
    "steered": {"receivers": ["ep1"], "scenario.user_centers_deg": [30, 35, 40, 45]},
    "wideband": {
        "receivers": ["lmmse_kbest"],
        "scenario": LINK["scenario"] | {"subcarriers": 8, "delay_taps": 2, "pilots": 2},
    },
    "from_file": {
        "receivers": ["ep2"],
        "scenario.channel_file": "channels.npy",
        "scenario.normalization": "average",
    },
}
SEARCH = {"sweep.measure": "required_snr", "sweep.target": 0.1, "receivers": ["lmmse2"]}

if __name__ == "__main__":
    np.save("channels.npy", sd.Scenario(16, 4, center_deg=-30).draw(64).channel.numpy().round(2))
    for name, settings in SWEEPS.items():
        sd.sweep("snr_sweep", SMALL | {"name": name} | settings)
    sd.sweep("snr_sweep", SMALL | {"name": "search"} | SEARCH)
    for index in (0, 1):
        sd.sweep(
            "snr_sweep",
            SMALL | {"name": "shards", "receivers": ["ep2"], "shard": {"count": 2, "index": index}},
        )
    sd.train("learn_adc", LINK | {"train": LOOP, "detector.iterations": 3})
    sd.train("oampnet2_qpsk", LINK | {"train": LOOP, "detector.layers": 2, "scenario.channel": "rayleigh"})
    words = ["scenario.antennas=16", "scenario.users=4", "scenario.vectors_per_channel=8", "sweep.cases=[]"]
    main(["export", "conf=snr_sweep", *words, "receivers=[ep2]", "export.value=10", "export.file=trials.npz"])
