"""The 5G LDPC code. Each user sends one codeword over the vectors of a channel."""

import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from sdvb_torch.core.checks import MAX_ITERATIONS, check_count


@dataclass(frozen=True)
class LDPCCode:
    """With the standard's rate matching, and its interleaver over the bits of a symbol. It needs Sionna.

    Attributes:
        information, length: k and n, in bits.
        symbol_bits: those of the constellation.
        iterations: of belief propagation.
    """

    information: int
    length: int
    symbol_bits: int = 2
    iterations: int = 20

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations, 1, MAX_ITERATIONS)
        _blocks(self, torch.device("cpu"))

    def encode(self, bits: Tensor) -> Tensor:
        """From `bits` [..., k] to [..., n] of bool."""
        return _blocks(self, bits.device)[0](bits.float()).bool()

    def decode(self, llrs: Tensor) -> Tensor:
        """From `llrs` [..., n], as ln P(1) / P(0), to [..., k] of bool."""
        return _blocks(self, llrs.device)[1](llrs.clamp(-1e6, 1e6).float()).bool()

    def decodes(self, sent: "LDPCCode | None") -> bool:
        return sent is not None and replace(sent, iterations=self.iterations) == self

    def indices(self, bits: Tensor) -> Tensor:
        """From the users' `bits` [B, K, k] to the symbols that `Scenario.draw` takes, [B, T, K]."""
        labels = self.encode(bits).long().unflatten(-1, (-1, self.symbol_bits))
        weights = 2 ** torch.arange(self.symbol_bits - 1, -1, -1, device=bits.device)
        return (labels * weights).sum(-1).mT.contiguous()


@lru_cache(maxsize=8)
def _blocks(code: LDPCCode, device: torch.device) -> tuple[Any, Any]:
    # Importing Sionna seeds torch's generators, those of every GPU too.
    with torch.random.fork_rng(
        devices=[] if "sionna.phy" in sys.modules else range(torch.cuda.device_count())
    ):
        try:
            from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
        except ImportError:
            raise ValueError("a coded link needs Sionna: pip install '.[sionna]', or sionna-no-rt") from None
        common = {"precision": "single", "device": str(device)}
        try:
            encoder = LDPC5GEncoder(code.information, code.length, code.symbol_bits, **common)
        except ValueError as error:
            raise ValueError(f"({code.length}, {code.information}) is no 5G LDPC code: {error}") from None
        decoder = LDPC5GDecoder(encoder, num_iter=code.iterations, **common)
    # Sionna builds a block on its first call, which threads must not race for.
    ones = torch.ones(1, code.information, dtype=torch.float32, device=device)
    decoder(llrs := 40 * encoder(ones) - 20)
    if not LDPC5GDecoder(encoder, num_iter=50, **common)(llrs).all():
        raise ValueError(
            f"the ({code.length}, {code.information}) code fails even without noise, since its few parity "
            "bits do not give the punctured ones: take a lower rate or a longer code"
        )
    return encoder, decoder
