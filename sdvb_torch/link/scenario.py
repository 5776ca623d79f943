"""Drawing everything in front of the ADC: x = H s + n."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from sdvb_torch.core.checks import check_count
from sdvb_torch.core.devices import placed
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.settings import documented
from sdvb_torch.core.streams import Streams
from sdvb_torch.core.tensors import holds_data
from sdvb_torch.link.checks import check_link
from sdvb_torch.link.constellation import draw_indices
from sdvb_torch.link.interferers import interfered
from sdvb_torch.link.link import Link
from sdvb_torch.link.ofdm import Grid
from sdvb_torch.link.own_channels import OwnArray


@dataclass(frozen=True)
class Trials:
    """Trials hold B channels with T symbol vectors each.

    For OFDM, channels are [B, F, N, K] and pilots [P, F, K], x is in time as [B, T, F, N], and `indices` are
    [B, T A, K] for the A occupied subcarriers, which run fastest. If anything moves, each data vector or OFDM
    symbol has its own channel, along axis 1: [B, T, N, K] or [B, T, F, N, K].

    Attributes:
        channel: H [B, N, K].
        known_channel: what the detector is told; H itself unless the scenario has a channel error.
        indices: the symbols sent, [B, T, K].
        received: x [B, T, N].
        noise_cov: what the detector is told: a variance, or [N, N] under coupling.
        pilots, pilot_received: the pilots [P, K] and their x [B, P, N], if the scenario has some.
        information: the bits behind the symbols, [B, K, k], on a sweep's coded link.
        rows: which of the scenario's own channels they are, [B].
        scenario: the one that drew them. A `Receiver` asks it for their covariances and the delays.
        keys: whole numbers [B], from which an ADC draws each channel's hardware errors.
        interferers: their channels [B, N, I], for signals of unit power.
    """

    channel: Tensor
    known_channel: Tensor
    indices: Tensor
    received: Tensor
    noise_cov: Tensor
    pilots: Tensor | None = None
    pilot_received: Tensor | None = None
    information: Tensor | None = None
    rows: Tensor | None = None
    scenario: Scenario | None = field(default=None, repr=False)
    keys: Tensor | None = None
    interferers: Tensor | None = None

    @property
    def grid(self) -> Grid | None:
        if self.received.ndim == 3:
            return None
        return self.scenario.grid if self.scenario else Grid.of(self.channel.shape[1])

    @property
    def moves(self) -> bool:
        return self.scenario is not None and self.scenario.motion.moves

    @property
    def about_interferers(self) -> dict[str, Any]:
        # As an observation or a block is told of them.
        if (scenario := self.scenario) is None or scenario.interferers is None:
            return {}
        return {"interference": scenario.interference, "interference_power": scenario.interference_power}

    @property
    def _by_channel(self) -> dict[str, Any]:
        own = (name for name in vars(self) if name not in ("noise_cov", "pilots", "scenario"))
        return {name: part for name in own if (part := getattr(self, name)) is not None}

    def of_channels(self, rows: Tensor | slice) -> Trials:
        return replace(self, **{name: part[rows] for name, part in self._by_channel.items()})

    @staticmethod
    def joined(parts: list[Trials]) -> Trials:
        whole: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0]._by_channel
        }
        return replace(parts[0], **whole)


@documented()
@dataclass(frozen=True, eq=False)
class Scenario(Link):
    """A scenario describes an uplink at one SNR = E ||H s||^2 / tr R.

    The defaults are those of the paper's section V.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_link(self)

    def draw(
        self,
        channels: int,
        seed: int = 0,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        in_order: bool = False,
        indices: Tensor | None = None,
    ) -> Trials:
        """Draws the trials of that many `channels` from `seed`, on `device` and in `dtype`.

        No global random state is used.

        Own channels are taken at random, and none twice before all were. With `in_order` they are the first
        ones, less any that are blocked.
        Either way they pass through `normalization`. `indices` [B, T, K] gives the symbols to send,
        as indices into the constellation; the channels and the noise stay the same. Under OFDM they may
        end within the last OFDM symbol, which is then filled up at random.
        """
        streams = Streams(
            check_count("seed", seed, 0), [0], check_count("channels", channels), device, "draw"
        )
        rows = None
        if not isinstance(self.channel, Tensor):
            if in_order:
                raise ValueError("in_order is for your own channels, but this scenario has a channel model")
        elif in_order:
            check_count("channels, when taken in order,", channels, 1, len(self.channel))
            usable = cast(OwnArray, self.channels.source).usable
            rows = usable[usable < channels]
            streams = Streams(
                seed, [0], check_count("the usable ones of these channels", len(rows)), device, "draw"
            )
        return self.draw_from(streams, rows, dtype, indices)

    @plain_arithmetic()
    def draw_from(
        self,
        streams: Streams,
        rows: Tensor | None = None,
        dtype: torch.dtype = torch.complex64,
        indices: Tensor | None = None,
    ) -> Trials:
        """`rows` picks among own channels; without it they are taken at random."""
        streams, vectors, grid = streams.giving(dtype), self.vectors_per_channel, self.grid
        rows = self.channels.source.pick(streams) if rows is None else rows
        channel, of_pilots = self._drawn_channels(streams, rows)
        drawn = draw_indices(self.constellation, streams, self.symbol_vectors, self.users)
        noise = self.draw_noise(streams, vectors * (self.subcarriers or 1))
        indices = drawn if indices is None else self._checked_indices(indices, drawn)
        symbols = self.constellation.like(channel).points[indices]
        if grid:
            received = self._in_time(noise, symbols.unflatten(1, (vectors, -1)), channel)
        elif self.motion.moves:
            received = (channel @ symbols[..., None])[..., 0] + self.noise_variance**0.5 * noise
        else:
            received = torch.baddbmm(noise, symbols, channel.mT, beta=self.noise_variance**0.5)

        known_channel, noise_cov = channel, self.noise_cov_like(channel)
        if self.channel_error_db is not None:
            error = 10 ** (self.channel_error_db / 10) * self.path_gain
            deviations = placed(self._gains.sqrt(), channel.real) * math.sqrt(error / self.antennas)
            shape = (1, *channel.shape[2:]) if self.motion.moves else channel.shape[1:]
            known_channel = channel + deviations * streams.normal(*shape)
            noise_cov = self.noise_cov_like(channel, error * self.signal_power)
        others = self.draw_interferers(streams)
        received, pilots, pilot_received = interfered(received, others, streams), None, None
        if self._pilots is not None:  # their noise comes last, so that the data are the same without them
            pilots = placed(self._pilots, channel)
            noise = self.draw_noise(streams, pilots.shape[:-1].numel())
            if grid:
                pilot_received = self._in_time(noise, grid.picked(pilots, 1)[None], of_pilots)
            elif self.motion.moves:
                pilot_received = (of_pilots @ pilots[..., None])[..., 0] + self.noise_variance**0.5 * noise
            else:
                pilot_received = pilots @ channel.mT + self.noise_variance**0.5 * noise
            pilot_received = interfered(pilot_received, others, streams)
        signals = channel, known_channel, indices, received, noise_cov, pilots, pilot_received
        rows = None if rows is None else rows.to(channel.device)
        return Trials(*signals, rows=rows, scenario=self, keys=streams.keys(), interferers=others)

    def _drawn_channels(self, streams: Streams, rows: Tensor | None) -> tuple[Tensor, Tensor]:
        """Returns those of the data and those of the pilots."""
        if not self.motion.moves:
            return (channel := self.channels.draw(streams, rows)), channel
        times = self.motion.times(0 if self._pilots is None else len(self._pilots), self.vectors_per_channel)
        channels = self.channels.draw_moving(streams, rows, self.motion, torch.cat(times))
        return channels[:, len(times[0]) :].contiguous(), channels[:, : len(times[0])]

    def noise_cov_like(self, channel: Tensor, added: float = 0.0) -> Tensor:
        # R, with white noise of the variance `added`.
        if self.coupling is None:
            return channel.real.new_full((), self.noise_variance + added)
        if self._noise_shape is None:  # the paper's LMMSE knows coupling by the matrix
            return channel.new_full((self.antennas,), self.noise_variance + added).diag()
        identity = torch.eye(self.antennas, dtype=channel.dtype, device=channel.device)
        return self.noise_variance * placed(self._noise_shape[0], channel) + added * identity

    def _in_time(self, noise: Tensor, symbols: Tensor, channel: Tensor) -> Tensor:
        assert self.grid is not None
        if self.motion.moves:  # each OFDM symbol is a block of its own
            alone = symbols.expand(len(channel), -1, -1, -1).flatten(0, 1)[:, None]
            signal = self.grid.transmitted(alone, channel.flatten(0, 1))[:, 0].unflatten(0, channel.shape[:2])
        else:
            signal = self.grid.transmitted(symbols, channel)
        return (self.noise_variance**0.5 * noise).view(signal.shape) + signal

    def _checked_indices(self, given: Tensor, like: Tensor) -> Tensor:
        indices = torch.as_tensor(given)
        if self.grid and indices.ndim == 3 and 0 < like.shape[1] - indices.shape[1] < self.grid.count:
            filling = like[:, indices.shape[1] :].to(indices)
            indices = torch.cat([indices, filling], 1) if indices.shape[::2] == like.shape[::2] else indices
        if indices.shape != like.shape or indices.is_floating_point() or indices.is_complex():
            found = f"{indices.dtype} {list(indices.shape)}"
            raise ValueError(f"indices must be whole numbers [B, T, K] = {list(like.shape)}, got {found}")
        if holds_data(indices) and not 0 <= indices.min() <= indices.max() < len(self.constellation):
            raise ValueError(f"indices must lie from 0 to {len(self.constellation) - 1}")
        return indices.to(like)

    def draw_interferers(self, streams: Streams) -> Tensor | None:
        # Their channels, [B, N, I].
        return self.interferers.channels(streams) if self.interferers else None

    def draw_noise(self, streams: Streams, vectors: int) -> Tensor:
        # With a mean variance of 1.
        noise = streams.normal(vectors, self.antennas)
        return noise if self._noise_shape is None else noise @ placed(self._noise_shape[1], noise).mT
