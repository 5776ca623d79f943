"""3GPP urban-micro channels from Sionna as a channel model. Needs the sionna extra.

sdvb sweep conf=examples/sweep_3gpp.yaml
"""

import threading

import torch
from sionna.phy import config
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import AntennaArray, UMi

import sdvb_torch as sd

CARRIER_HZ = 3.5e9
# Sionna has one generator for the whole process, and a sweep draws from several threads.
_drawing = threading.Lock()


def urban_micro(streams: sd.Streams, antennas: int, users: int, spacing_wavelengths: float) -> torch.Tensor:
    """One subcarrier of a new drop of users for each channel, at a horizontal line of antennas."""
    blocks = []
    for seed in streams.seeds():
        with _drawing, torch.random.fork_rng(devices=[]):
            config.seed = seed
            common = {"polarization": "single", "polarization_type": "V", "carrier_frequency": CARRIER_HZ}
            station = AntennaArray(
                1,
                antennas,
                antenna_pattern="38.901",
                horizontal_spacing=spacing_wavelengths,
                device="cpu",
                **common,
            )
            phone = AntennaArray(1, 1, antenna_pattern="omni", device="cpu", **common)
            model = UMi(
                CARRIER_HZ,
                "low",
                phone,
                station,
                "uplink",
                enable_pathloss=False,
                enable_shadow_fading=False,
                device="cpu",
            )
            model.set_topology(*gen_single_sector_topology(streams.block_size, users, "umi", device="cpu"))
            gains, _ = model(1, 1.0)  # [B, 1, N, K, 1, paths, 1]
        blocks.append(gains.sum((1, 4, 5, 6)))
    return torch.cat(blocks)
