"""The random numbers of release 1.4.0. With them, its stored counts can be repeated exactly."""

import pytest
import torch

from sdvb_torch.core.streams import Streams, stream_seed


@pytest.fixture
def old_streams(monkeypatch):
    def init(streams, seed, blocks, size, device="cpu", purpose="trials", made=Streams.__init__, **options):
        made(streams, seed, blocks, size, device, purpose, **options)
        streams.generators = [torch.Generator().manual_seed(stream_seed(seed, purpose, b)) for b in blocks]
        streams.place = seed, blocks, size, device

    def draw(streams, shape, dtype, normal):
        single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
        numbers = torch.empty(
            len(streams), *shape, dtype=single.get(dtype, dtype) if streams.widened else dtype
        )
        for part, generator in zip(numbers.split(streams.block_size), streams.generators, strict=True):
            (part.normal_ if normal else part.uniform_)(generator=generator)
        return numbers.to(dtype)

    def seeds(streams):
        return [int(torch.randint(2**62, (), generator=each)) for each in streams.generators]

    monkeypatch.setattr(Streams, "__init__", init)
    monkeypatch.setattr(Streams, "_draw", draw)
    monkeypatch.setattr(Streams, "seeds", seeds)
    monkeypatch.setattr(Streams, "apart", lambda streams: Streams(*streams.place, "bits"))
