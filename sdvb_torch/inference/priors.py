"""What is known of each symbol before its samples: the constellation's priors, and perhaps LLRs."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sdvb_torch.core.devices import placed
from sdvb_torch.core.tensors import real_parts
from sdvb_torch.link.constellation import Constellation, once_for_each


class Informed(Constellation):
    """This constellation also carries prior `llrs` [B, T, K, bits], and lives on their device.

    Its attributes are those of the `plain` one.
    """

    def __init__(self, plain: Constellation, llrs: Tensor) -> None:
        if llrs.shape[-1] != plain.bits_per_symbol:
            raise ValueError(
                f"prior_llrs has {llrs.shape[-1]} bits a symbol, and the points have {plain.bits_per_symbol}"
            )
        vars(self).update(vars(plain.like(llrs)))
        self.plain, self.llrs = plain, llrs

    def to(self, device: torch.device | str = "cpu", dtype: torch.dtype = torch.complex64) -> Constellation:
        llrs = self.llrs.to(device, dtype.to_real())
        return self if llrs is self.llrs else Informed(self.plain, llrs)

    @cached_property
    def bit_logs(self) -> Tensor:
        """Returns ln P(0) of each bit, and then ln P(1): [B T K, 2 bits]."""
        llrs = self.llrs.flatten(0, -2)
        return logsigmoid(torch.cat([-llrs, llrs], -1))

    @cached_property
    def point_logs(self) -> Tensor:
        """Returns what the LLRs add to the points' log-priors, [M, B, T, K]."""
        picks = torch.cat([~self.labels, self.labels], -1).to(self.llrs)
        return (picks @ self.bit_logs.T).unflatten(-1, self.llrs.shape[:-1])

    @cached_property
    def candidates(self) -> "Candidates":
        plain, picks = candidates(self.plain.like(self.llrs)), level_picks(self.plain)
        if picks is None:
            halves = (self.point_logs + self.log_priors.view(-1, 1, 1, 1)) / 2
            return Candidates(real_parts(self.points), torch.stack([halves, halves], -1), True)
        # A symbol's levels lie side by side in memory, as the CPU kernels read them.
        own = torch.addmm(plain.log_priors.flatten(), self.bit_logs, placed(picks.flatten(0, 1), self.llrs).T)
        return plain._replace(log_priors=own.view(*self.llrs.shape[:-1], -1, 2).movedim(-2, 0))


def informed(constellation: Constellation, llrs: Tensor | None) -> Constellation:
    return constellation if llrs is None else Informed(constellation, llrs)


def llrs_of(prior: Constellation) -> tuple[Tensor, ...]:
    """Returns the prior LLRs, if any, as further inputs of a kernel."""
    return (prior.llrs,) if isinstance(prior, Informed) else ()


def of_vectors(prior: Constellation, index: Any) -> Constellation:
    return Informed(prior.plain, prior.llrs[index]) if isinstance(prior, Informed) else prior


def of_half(prior: Constellation, axis: int, half: int) -> Constellation:
    """Returns the prior for that result of `tensors.halved`."""
    return Informed(prior.plain, prior.llrs.chunk(2, axis)[half]) if isinstance(prior, Informed) else prior


class Candidates(NamedTuple):
    """Candidates are the values that both real dimensions of a symbol can take.

    Unless they are joint, each dimension decides alone.
    """

    levels: Tensor  # [C, 2]
    log_priors: Tensor  # [C, 2], or [C, B, T, K, 2]; joint ones have half in each dimension
    is_joint: bool


def candidates(prior: Constellation) -> Candidates:
    if isinstance(prior, Informed):
        return prior.candidates
    if prior.grid is not None:
        return Candidates(prior.grid.levels.T.contiguous(), prior.grid.log_priors.T.contiguous(), False)
    return Candidates(real_parts(prior.points), (prior.log_priors / 2)[:, None].expand(-1, 2), True)


@once_for_each
def level_picks(constellation: Constellation) -> Tensor | None:
    """Returns the bits' values at each level, [levels, 2, 2 bits], if each bit belongs to one dimension."""
    exact = constellation.to("cpu", torch.complex128)
    if exact.grid is None:
        return None
    has_level = (exact.grid.levels.T[..., None] == real_parts(exact.points).T).double()  # [levels, 2, M]
    is_zero, is_one = (has_level @ labels.double() == 0 for labels in (exact.labels, ~exact.labels))
    is_own = (is_zero | is_one).all(0)
    return torch.cat([is_zero & is_own, is_one & is_own], -1) if is_own.any(0).all() else None
