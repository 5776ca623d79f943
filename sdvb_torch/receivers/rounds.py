"""Passes between a detector and the decoder."""

import copy
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.block import Block
from sdvb_torch.inference.belief_propagation import MAX_LLR
from sdvb_torch.receivers.code import LDPCCode

Samples = TypeVar("Samples", Observation, Block)


@torch.no_grad()
def decoded(
    first: Detection,
    samples: Samples,
    detect: Callable[[Samples], Detection],
    code: LDPCCode,
    rounds: int,
    feeds_posterior: bool,
) -> Detection:
    """The `first` pass with the `information`, and the `channel`, of each channel's last round."""
    llrs, result = _codewords(first.llrs, code), copy.copy(first)
    if rounds == 1:
        result.information = code.decode(llrs)
        return result
    result.information = information = llrs.new_empty(*llrs.shape[:2], code.information, dtype=torch.bool)
    rows, messages = torch.arange(len(llrs), device=llrs.device), None
    for done in range(1, rounds + 1):
        llrs = llrs.clamp(-MAX_LLR, MAX_LLR)
        decoding = code.soft_decode(llrs, messages)
        information[rows] = decoding.information_llrs >= 0
        if done == rounds or not len(open_ := (~decoding.holds.all(-1)).nonzero()[:, 0]):
            break
        priors = decoding.llrs if feeds_posterior else decoding.llrs - llrs
        # A decoder that stops early has not yet grown sure of a codeword whose checks hold.
        priors = (MAX_LLR * decoding.llrs.sign()).where(decoding.holds[..., None], priors)[open_]
        rows, messages = rows[open_], decoding.messages[open_]
        samples = copy.copy(samples.of_channels(open_ if len(open_) < len(llrs) else slice(None)))
        by_symbol = priors.clamp(-MAX_LLR, MAX_LLR).unflatten(2, (-1, code.symbol_bits)).transpose(1, 2)
        samples.prior_llrs = by_symbol.contiguous().to(samples.samples.dtype.to_real())
        detection = detect(samples)
        llrs = _codewords(detection.llrs - samples.prior_llrs, code)
        if isinstance(samples, Block) and result.channel is not None and detection.channel is not None:
            result.channel = result.channel.index_copy(0, rows, detection.channel)
    return result


def _codewords(llrs: Tensor, code: LDPCCode) -> Tensor:
    """From [B, T, K, bits] to [B, K, n]."""
    _, vectors, _, bits = llrs.shape
    if (vectors * bits, bits) != (code.length, code.symbol_bits):
        raise ValueError(
            f"the code takes {code.length} bits in symbols of {code.symbol_bits}, "
            f"but a channel has {vectors} vectors of {bits}"
        )
    return llrs.transpose(1, 2).flatten(2).float()
