"""Sionna's 5G LDPC code around the link. Each user sends one codeword over the vectors of a channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sdvb_torch.link.scenario import Trials


@dataclass(frozen=True, kw_only=True)
class CodedTrials(Trials):
    bits: Tensor  # the information, [B, K, k] of bool


class Code:
    """With the standard's rate matching, and its interleaver over the bits of a symbol."""

    def __init__(self, information: int, length: int, symbol_bits: int, iterations: int, device: str) -> None:
        self.information, self._symbol_bits = information, symbol_bits
        with torch.random.fork_rng(devices=[]):  # importing Sionna seeds torch's generator
            try:
                from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
            except ImportError:
                raise ValueError(
                    "a coded link needs Sionna: pip install '.[sionna]', or sionna-no-rt"
                ) from None
            common = {"precision": "single", "device": device}
            try:
                self._encoder = LDPC5GEncoder(information, length, symbol_bits, **common)
            except ValueError as error:
                raise ValueError(
                    f"scenario.code_rate and code_length give no 5G LDPC code: {error}"
                ) from None
            self._decoder = LDPC5GDecoder(self._encoder, num_iter=iterations, **common)
        # Sionna builds a block on its first call, which threads must not race for.
        self._decoder(self._encoder(torch.zeros(1, information, dtype=torch.float32, device=device)))

    def encode(self, bits: Tensor) -> Tensor:
        """From [B, K, k] to the symbols' indices [B, T, K]."""
        labels = self._encoder(bits.float()).long().unflatten(-1, (-1, self._symbol_bits))
        weights = 2 ** torch.arange(self._symbol_bits - 1, -1, -1, device=bits.device)
        return (labels * weights).sum(-1).mT.contiguous()

    def decode(self, llrs: Tensor) -> Tensor:
        """From [B, T, K, bits] to [B, K, k]."""
        return self._decoder(llrs.transpose(1, 2).flatten(2).clamp(-1e6, 1e6).float()).bool()
