"""Passes between a detector and the decoder."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.front_end import Samples
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.folds import Carried
from sdvb_torch.inference.belief_propagation import MAX_LLR
from sdvb_torch.link.ofdm import Grid
from sdvb_torch.receivers.code import LDPCCode

# From the samples with their prior LLRs, what the round before has carried over, and the posterior LLRs.
Again = Callable[[Any, Carried | None, Tensor | None], tuple[Detection, Carried | None]]


@torch.no_grad()
def decoded(
    first: Detection,
    samples: Samples,
    carried: Carried | None,
    detect: Again,
    code: LDPCCode,
    rounds: int,
    feeds_posterior: bool,
) -> Detection:
    """Returns the `first` pass, with the `information` and the `channel` of each channel's last round.

    Only rounds that estimate again have something `carried`, and get the decoder's posterior LLRs.
    """
    _check_fit(first, code, samples.grid)
    llrs, result = _codewords(first.llrs, code), copy.copy(first)
    if rounds == 1:
        return _with_information(result, [code.decode(llrs)], rounds)
    # A codeword whose checks hold is settled: it is decoded no more, and a misled detector cannot undo it.
    shape, llrs = llrs.shape[:-1], llrs.flatten(0, -2)
    information = llrs.new_empty(len(llrs), code.information, dtype=torch.bool)
    priors = torch.empty_like(llrs)
    per_channel, messages, history = shape[1:].numel(), None, []
    rows, words = (torch.arange(count, device=llrs.device) for count in (shape[0], len(llrs)))
    for done in range(1, rounds + 1):
        llrs = llrs.clamp(-MAX_LLR, MAX_LLR)
        decoding = code.soft_decode(llrs, messages)
        information[words] = decoding.information_llrs >= 0
        history.append(information.view(*shape, -1).clone() if first.trace else information.view(*shape, -1))
        if done == rounds or not len(open_ := (~decoding.holds).nonzero()[:, 0]):
            break
        # A decoder that stops early has not yet grown sure of a codeword whose checks hold.
        beliefs = (decoding.llrs if feeds_posterior else decoding.llrs - llrs).clamp(-MAX_LLR, MAX_LLR)
        priors[words] = (MAX_LLR * decoding.llrs.sign()).where(decoding.holds[:, None], beliefs)
        words, messages = words[open_], decoding.messages.index_select(0, open_)
        staying, places = (words // per_channel).unique_consecutive(return_inverse=True)
        kept = torch.searchsorted(rows, staying) if len(staying) < len(rows) else slice(None)
        samples, rows = copy.copy(samples.of_channels(kept)), staying
        samples.prior_llrs = _by_symbol(priors.view(*shape, -1), rows, samples, code)
        posteriors = None
        if carried is not None:
            carried = carried.of_channels(kept)
            of_words = priors.index_copy(0, words, decoding.llrs.index_select(0, open_))
            posteriors = _by_symbol(of_words.view(*shape, -1), rows, samples, code)
        detection, carried = detect(samples, carried, posteriors)
        llrs = _codewords(detection.extrinsic_llrs(samples.prior_llrs), code).flatten(0, -2)
        llrs = llrs.index_select(0, places * per_channel + words % per_channel)
        if isinstance(samples, Block) and result.channel is not None and detection.channel is not None:
            result.channel = result.channel.index_copy(0, rows, detection.channel)
    return _with_information(result, history, rounds)


def _with_information(result: Detection, by_round: list[Tensor], rounds: int) -> Detection:
    result.information = by_round[-1]
    if result.trace:  # rounds that were not needed would have changed nothing
        whole = by_round + by_round[-1:] * (rounds - len(by_round))
        result.trace = result.trace._replace(information=torch.stack(whole))
    return result


def _by_symbol(llrs: Tensor, rows: Tensor, samples: Samples, code: LDPCCode) -> Tensor:
    """Turns the values of all codewords, [B, K, ...], into [B, T, K, bits] for the `rows` of the samples."""
    by_symbol = llrs.view(*llrs.shape[:2], -1, code.symbol_bits).transpose(1, 2).index_select(0, rows)
    if spare := samples.vector_shape[1] - by_symbol.shape[1]:
        by_symbol = pad(by_symbol, (0, 0, 0, 0, 0, spare))
    return by_symbol.contiguous().to(samples.samples.dtype.to_real())


def _check_fit(detection: Detection, code: LDPCCode, grid: Grid | None) -> None:
    """Checks that the codewords fill the vectors. Under OFDM they may end within the last OFDM symbol."""
    vectors, bits = detection.indices.shape[1], detection.constellation.bits_per_symbol
    spare = vectors - code.codewords * code.length // code.symbol_bits
    if bits != code.symbol_bits or not 0 <= spare < (grid.count if grid else 1):
        raise ValueError(
            f"the code takes {code.codewords * code.length} bits in symbols of {code.symbol_bits}, "
            f"but a channel has {vectors} vectors of {bits}"
        )


def _codewords(llrs: Tensor, code: LDPCCode) -> Tensor:
    """Turns [B, T, K, bits] into [B, K, n], or for several codewords into [B, K, codewords, n]."""
    coded = llrs.transpose(1, 2).flatten(2)[..., : code.codewords * code.length]
    return coded.unflatten(2, (code.codewords, -1)).squeeze(2).float()
