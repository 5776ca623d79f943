"""The 5G LDPC code. Each user sends one or more codewords over the vectors of a channel."""

import math
import sys
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from sdvb_torch.core.backends import BACKENDS, find_kernel
from sdvb_torch.core.checks import MAX_ITERATIONS, check_choice, check_count, check_number
from sdvb_torch.core.devices import elements_at_once, refuse_if
from sdvb_torch.core.limits import Count
from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.settings import check_limits, setting
from sdvb_torch.core.streams import Streams
from sdvb_torch.inference import belief_propagation
from sdvb_torch.inference.belief_propagation import LEAST_LLR, MAX_LLR, Beliefs, Graph, Settings
from sdvb_torch.link.scenario import Scenario, Trials

SCHEDULES, RULES = ("flooding", "layered"), ("exact", "min_sum", "scaled_min_sum")
# The scale and the offset of `scaled_min_sum`. They lost least over codes of rates from 1/5 to 5/6.
MIN_SUM_CORRECTION = 0.9, 0.35
# The two base graphs: the most information bits of a code block, and the least rate.
LONG_BLOCK, SHORT_BLOCK, LONG_RATE, SHORT_RATE = 8448, 3840, 1 / 3, 1 / 5
GROUP_EDGES = 2**23  # of the codewords that `decode` takes at once


class Decoding(NamedTuple):
    """This is the decoder's result, whose LLRs are ln P(1) / P(0).

    Attributes:
        llrs: of the coded bits, [..., n]. Less the decoder's input, they are extrinsic.
        information_llrs: [..., k].
        holds: [...], whether every bit is decided, and the decisions meet every parity check.
        messages: the decoder's state, to go on from.
    """

    llrs: Tensor
    information_llrs: Tensor
    holds: Tensor
    messages: Tensor


@dataclass(frozen=True)
class LDPCCode:
    """This is the low-density parity-check code of 5G (3GPP TS 38.212), which Sionna builds.

    It has the standard's rate matching, and its interleaver over the bits of a symbol.

    A codeword with more than 8,448 information bits, or more than 3,840 below rate 1/3, is cut into equal
    code blocks, without a CRC.

    Attributes:
        information, length: k and n, in bits.
        symbol_bits: those of the constellation.
        iterations: of belief propagation, in each call or round.
        schedule: "layered" stops a codeword once its checks hold. "flooding" agrees with Sionna's decoder,
            and converges about half as fast.
        rule: at the checks, "exact", the plain "min_sum", or "scaled_min_sum", which is as fast as that and
            loses little.
        backend: "auto" takes a fused kernel where it can; "torch", "numba" and "triton" force a path.
        codewords: how many each user sends over one channel. With more than 1, the users' bits are
            [B, K, codewords, k].
    """

    information: int
    length: int
    symbol_bits: int = 2
    iterations: int = 20
    schedule: str = "layered"
    _: KW_ONLY
    rule: str = "exact"
    backend: str = "auto"
    codewords: int = setting(1, Count(1, 2**16))

    def __post_init__(self) -> None:
        check_limits(self)
        for name in ("information", "length", "symbol_bits"):
            check_number(name, getattr(self, name), positive=True)
        check_count("iterations", self.iterations, 1, MAX_ITERATIONS)
        check_choice("schedule", self.schedule, SCHEDULES)
        check_choice("rule", self.rule, RULES)
        check_choice("backend", self.backend, BACKENDS)
        blocks = self._blocks
        if blocks > 1 and (self.information % blocks or self.length % (blocks * self.symbol_bits)):
            raise ValueError(
                f"the ({self.length}, {self.information}) code is cut into {blocks} equal code blocks, so k "
                f"must be a multiple of {blocks}, and n of {blocks * self.symbol_bits}"
            )
        _structure(*self._sizes, torch.device("cpu"))

    @property
    def _blocks(self) -> int:
        largest = SHORT_BLOCK if self.information / self.length < LONG_RATE else LONG_BLOCK
        return math.ceil(self.information / largest)

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """Returns the sizes of one code block."""
        return self.information // self._blocks, self.length // self._blocks, self.symbol_bits

    @property
    def decoder(self) -> dict[str, Any]:
        # Its settings, in which receivers of one code may differ.
        return {name: getattr(self, name) for name in ("iterations", "schedule", "rule", "backend")}

    def encode(self, bits: Tensor) -> Tensor:
        """Encodes `bits` [..., k] to [..., n] of bool."""
        bits = _checked("bits", bits, self.information).float()
        refuse_if((bits != 0) & (bits != 1), ValueError("bits must be 0 or 1"))
        blocks = bits.unflatten(-1, (self._blocks, -1))
        return _structure(*self._sizes, bits.device).encoder(blocks).bool().flatten(-2)

    def decode(self, llrs: Tensor) -> Tensor:
        """Decodes `llrs` [..., n], which are ln P(1) / P(0), to [..., k] of bool."""
        llrs = _checked("llrs", llrs, self.length)
        edges = self._blocks * len(_structure(*self._sizes, llrs.device).graphs["layered"].variables)
        groups = (
            llrs.detach()
            .reshape(-1, self.length)
            .split(max(elements_at_once(llrs.device, GROUP_EDGES) // edges, 16))
        )
        totals = (self._propagated(group.float(), None, False)[1].totals for group in groups)
        decided = torch.cat([each[:, : self._sizes[0]] <= LEAST_LLR for each in totals])
        return decided.view(*llrs.shape[:-1], self.information)

    def soft_decode(self, llrs: Tensor, messages: Tensor | None = None) -> Decoding:
        """Decodes `llrs` [..., n] to a `Decoding`, perhaps from the `messages` of an earlier one.

        Gradients pass.

        It takes an LLR as at most 20. The kernel serves single precision.
        """
        llrs = _checked("llrs", llrs, self.length)
        llrs, shape = llrs if llrs.dtype == torch.float64 else llrs.float(), llrs.shape[:-1]
        given, (totals, messages, holds) = self._propagated(llrs, messages, True)
        sent = _structure(*self._sizes, llrs.device).sent.expand_as(given)
        return Decoding(
            llrs + (given - totals.gather(1, sent)).view_as(llrs),
            hardshrink(-totals[:, : self._sizes[0]], LEAST_LLR).reshape(*shape, self.information),
            holds.view(*shape, self._blocks).all(-1),
            messages.reshape(*shape, self._blocks * messages.shape[1]),
        )

    @plain_arithmetic()
    def _propagated(
        self, llrs: Tensor, messages: Tensor | None, keeps_messages: bool
    ) -> tuple[Tensor, Beliefs]:
        """Returns the input and the result of belief propagation, with a row for each code block."""
        structure = _structure(*self._sizes, llrs.device)
        graph = structure.graphs[self.schedule]
        edges = self._blocks * len(graph.variables)
        if messages is not None and messages.shape != (*llrs.shape[:-1], edges):
            raise ValueError(f"messages {list(messages.shape)} are not of this code and these codewords")
        given = llrs.reshape(-1, len(structure.sent)).clamp(-MAX_LLR, MAX_LLR).neg_()
        refuse_if(given.sum().isnan(), ValueError("llrs contains NaN"))
        inputs = given.new_zeros(len(given), structure.variables)
        inputs.scatter_(1, structure.sent.expand_as(given), given)
        earlier = []
        if messages is not None:
            earlier = [_checked("messages", messages, edges).reshape(len(given), -1).to(given)]
            refuse_if(~earlier[0].sum().isfinite(), ValueError("messages contains NaN or infinity"))
        if llrs.dtype == torch.float64 and self.backend in ("numba", "triton"):
            raise ValueError(
                f"backend={self.backend!r} decodes in single precision; use backend='auto' or 'torch'"
            )
        kernel = None if llrs.dtype == torch.float64 else find_kernel("ldpc", self.backend, inputs, *earlier)
        scale, offset = MIN_SUM_CORRECTION if self.rule == "scaled_min_sum" else (1.0, 0.0)
        settings = Settings(
            self.iterations, self.schedule == "layered", self.rule != "exact", scale, offset, keeps_messages
        )
        return given, (kernel or belief_propagation.run)(graph, settings, inputs, *earlier)

    def decodes(self, sent: "LDPCCode | None") -> bool:
        names = ("information", "length", "symbol_bits", "codewords")
        return sent is not None and all(getattr(sent, name) == getattr(self, name) for name in names)

    def sent(self, scenario: Scenario, streams: Streams, rows: Tensor | None, dtype: torch.dtype) -> Trials:
        # The scenario's trials with random codewords, and their `information`.
        bits = streams.apart().uniform(scenario.users, self.codewords, self.information).squeeze(2) < 0.5
        return replace(scenario.draw_from(streams, rows, dtype, self.indices(bits)), information=bits)

    def indices(self, bits: Tensor) -> Tensor:
        """Encodes the users' `bits` [B, K, k] to the symbols that `Scenario.draw` takes, [B, T, K].

        With several codewords, `bits` are [B, K, codewords, k], and the codewords follow each other.
        """
        shape = (*[self.codewords] * (self.codewords > 1), self.information)
        if (bits := torch.as_tensor(bits)).shape[2:] != shape:
            raise ValueError(f"bits must be [B, K, {', '.join(map(str, shape))}], got {list(bits.shape)}")
        labels = self.encode(bits).flatten(2).long().unflatten(-1, (-1, self.symbol_bits))
        weights = 2 ** torch.arange(self.symbol_bits - 1, -1, -1, device=bits.device)
        return (labels * weights).sum(-1).mT.contiguous()


def information_bits(rate: float, length: int) -> int:
    """Returns the nearest k, which rounding never takes below the least rate of its base graph."""
    nearest = max(1, round(rate * length))
    least = LONG_RATE if nearest > SHORT_BLOCK and rate >= LONG_RATE else SHORT_RATE
    return nearest + (nearest / length < least <= rate)


def _checked(name: str, values: Any, length: int) -> Tensor:
    tensor = torch.as_tensor(values)
    if tensor.shape[-1:] != (length,) or tensor.is_complex():
        raise ValueError(f"{name} must be real and [..., {length}], got {tensor.dtype} {list(tensor.shape)}")
    return tensor


class _Structure(NamedTuple):
    """This is the code's graph, less the known filler bits and the checks whose parity bit is not sent."""

    encoder: Any
    graphs: dict[str, Graph]  # by schedule
    variables: int
    sent: Tensor  # [n]: each coded bit's variable


@lru_cache(maxsize=8)
def _structure(k: int, n: int, symbol_bits: int, device: torch.device) -> _Structure:
    encoder = _encoder(k, n, symbol_bits, device)
    lift, punctured = int(encoder.z), 2 * int(encoder.z)
    checks = max(punctured + n - k, 4 * lift)  # the four core layers share their parity bits
    matrix = encoder.pcm.tocsr()[:checks][:, np.r_[:k, encoder.k_ldpc : encoder.k_ldpc + checks]]
    layers = {"flooding": np.zeros(checks, int), "layered": np.arange(checks) // lift}
    graphs = {name: Graph.of(matrix.indptr, matrix.indices, layers[name], device) for name in SCHEDULES}
    sent = punctured + torch.as_tensor(encoder.out_int, dtype=torch.long, device=device)
    if device.type == "cpu":
        # Min-sum leaves a bit that it cannot reach at exactly zero.
        sure = torch.zeros(1, k + checks, dtype=torch.float32, device=device).index_fill(1, sent, 1.0)
        if (
            not belief_propagation.run(graphs["flooding"], Settings(20, False, True), sure)
            .totals[0, :k]
            .all()
        ):
            raise ValueError(
                f"the ({n}, {k}) code fails even without noise, since its few parity "
                "bits do not give the punctured ones: take a lower rate or a longer code"
            )
    return _Structure(encoder, graphs, k + checks, sent)


def _encoder(k: int, n: int, symbol_bits: int, device: torch.device) -> Any:
    # Importing Sionna seeds torch's generators, those of every GPU too.
    with torch.random.fork_rng(
        devices=[] if "sionna.phy" in sys.modules else range(torch.cuda.device_count())
    ):
        try:
            from sionna.phy.fec.ldpc import LDPC5GEncoder
        except ImportError:
            raise ValueError(
                "a coded link needs Sionna: pip install sionna-no-rt, or the sionna extra"
            ) from None
        try:
            # Sionna's own choice leaves out the few sizes between 3,824 and 3,840 bits.
            graph = "bg2" if k / n < LONG_RATE else None
            encoder = LDPC5GEncoder(k, n, symbol_bits, graph, precision="single", device=str(device))
        except ValueError as error:
            raise ValueError(f"({n}, {k}) is no 5G LDPC code: {error}") from None
    # Sionna builds a block on its first call, which threads must not race for.
    encoder(torch.zeros(1, k, dtype=torch.float32, device=device))
    return encoder
