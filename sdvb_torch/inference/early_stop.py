"""Expectation propagation in stretches of passes, after each of which the vectors that are sure leave."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sdvb_torch.core.precision import plain_arithmetic
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.inference.propagation import Progress, SymbolSettings
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.link.constellation import Constellation, once_for_each

Propagation = Callable[[NormalEquations, Constellation, SymbolSettings, Evidence | None], Progress]
PACKED_SHARE = 0.85  # while more vectors stay, computing them all is quicker than picking them out
FIRST_STRETCH = 5  # passes; each later stretch is as long as all before it


class Stopped:
    """This runs the passes, and holds the `cavities` [B, T, 2 K, 2] with which vectors left or ended.

    They settle the decisions. But LLRs grow from pass to pass, and a decoder loses more codewords if
    they are of different ages. So the vectors that left can be `finished`.
    """

    def __init__(
        self,
        propagate: Propagation,
        equations: NormalEquations,
        prior: Constellation,
        settings: SymbolSettings,
        stop_llr: float,
    ) -> None:
        self._propagate, self._equations, self._prior, self._settings = propagate, equations, prior, settings
        # For each check: the vectors computed, which of them left, their sites, and the passes so far.
        self._left: list[tuple[Tensor, Tensor, Evidence, int]] = []
        done, widest = FIRST_STRETCH, _sure_variance(prior, stop_llr)
        cavity, (_, variances), sites = propagate(equations, prior, settings._replace(passes=done), None)
        self.cavities = torch.cat(cavity, -2)
        rows = torch.arange(self.cavities.shape[:2].numel(), device=variances.device)  # that are computed
        is_open = torch.ones_like(rows, dtype=torch.bool)
        while done < settings.passes:
            is_unsure = variances.flatten(-2).amax(-1).flatten() > widest
            self._left.append((rows, is_open & ~is_unsure, sites, done))
            is_open = is_open & is_unsure
            if not len(staying := is_open.nonzero()[:, 0]):
                break
            if len(staying) < PACKED_SHARE * len(rows):
                rows, is_open = rows[staying], is_open[staying]
                equations = self._of_vectors(rows)
                sites = Evidence(*(_picked(part, staying) for part in sites))
                staying = torch.arange(len(rows), device=rows.device)
            passes = min(done, settings.passes - done)
            cavity, (_, variances), sites = propagate(
                equations, prior, settings._replace(passes=passes), sites
            )
            _put(self.cavities, rows[staying], _picked(torch.cat(cavity, -2), staying))
            done += passes

    def _of_vectors(self, rows: Tensor) -> NormalEquations:
        """Makes each of those vectors a channel of its own."""
        grams, matched = self._equations
        return NormalEquations(grams.index_select(0, rows // matched.shape[1]), _picked(matched, rows))

    @torch.no_grad()
    @plain_arithmetic()
    def finished(self) -> Tensor:
        """Returns the cavities that all passes give."""
        result = self.cavities.clone()
        for rows, has_left, sites, done in self._left:
            if len(places := has_left.nonzero()[:, 0]):
                rest = self._settings._replace(passes=self._settings.passes - done)
                if is_whole := done == FIRST_STRETCH and len(places) > PACKED_SHARE * len(rows):
                    cavity = self._propagate(self._equations, self._prior, rest, sites).cavity
                else:
                    own = Evidence(*(_picked(part, places) for part in sites))
                    cavity = self._propagate(self._of_vectors(rows[places]), self._prior, rest, own).cavity
                found = torch.cat(cavity, -2)
                _put(result, rows[places], _picked(found, places) if is_whole else found)
        return result


def _put(results: Tensor, vectors: Tensor, values: Tensor) -> None:
    results.flatten(0, 1).index_copy_(0, vectors, values[:, 0])


def _picked(values: Tensor, vectors: Tensor) -> Tensor:
    return values.flatten(0, 1).index_select(0, vectors)[:, None]


def _sure_variance(prior: Constellation, llr: float) -> float:
    """Returns the variance of a real dimension whose two nearest levels have that LLR.

    Further rivals only add to it.
    """
    return _least_distance(prior) ** 2 * math.exp(-llr) / (1 + math.exp(-llr)) ** 2


@once_for_each
def _least_distance(prior: Constellation) -> float:
    return float(torch.pdist(real_parts(prior.to("cpu", torch.complex128).points)).min())
