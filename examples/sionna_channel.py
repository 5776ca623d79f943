"""3GPP urban-micro channels from Sionna as a channel model. Needs the sionna extra.

sdvb sweep conf=examples/sweep_3gpp.yaml
sdvb sweep conf=examples/sweep_3gpp_ofdm.yaml
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

import sdvb_torch as sd

# Importing Sionna seeds torch's generators.
with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
    from sionna.phy import config
    from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology
    from sionna.phy.channel.tr38901 import AntennaArray, UMi

CARRIER_HZ = 3.5e9
ON_CPU = {"device": "cpu", "precision": "single"}
_drawing = threading.Lock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Sionna has one generator for the whole process, and a sweep draws from several threads."""
    with _drawing:
        generator = config.torch_rng("cpu")
        state = generator.get_state()
        try:
            generator.manual_seed(seed)
            yield
        finally:
            generator.set_state(state)


def urban_micro(
    streams: sd.Streams,
    antennas: int,
    users: int,
    spacing_wavelengths: float,
    subcarriers: int | None = None,
    subcarrier_hz: float = 30e3,
) -> torch.Tensor:
    """A new drop of users for each channel, at a horizontal line of antennas: [B, N, K], or [B, F, N, K]."""
    common = {"polarization": "single", "polarization_type": "V", "carrier_frequency": CARRIER_HZ, **ON_CPU}
    station = AntennaArray(
        1, antennas, antenna_pattern="38.901", horizontal_spacing=spacing_wavelengths, **common
    )
    phone = AntennaArray(1, 1, antenna_pattern="omni", **common)
    blocks = []
    for seed in streams.seeds():
        with seeded(seed):
            model = UMi(
                CARRIER_HZ,
                "low",
                phone,
                station,
                "uplink",
                enable_pathloss=False,
                enable_shadow_fading=False,
                **ON_CPU,
            )
            model.set_topology(*gen_single_sector_topology(streams.block_size, users, "umi", **ON_CPU))
            gains, delays = model(1, 1.0)  # [B, 1, N, K, 1, paths, 1]
        if subcarriers is None:
            blocks.append(gains.sum((1, 4, 5, 6)))
            continue
        frequencies = torch.fft.fftfreq(subcarriers) * subcarriers * subcarrier_hz
        responses = (
            cir_to_ofdm_channel(frequencies, *drop)
            for drop in zip(gains.split(1), delays.split(1), strict=True)
        )
        blocks += [response[:, 0, :, :, 0, 0].movedim(3, 1) for response in responses]
    return torch.cat(blocks)
