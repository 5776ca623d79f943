"""What a detector or an estimator can do. It says so in attributes, which are inherited like any other."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn


class Abilities(NamedTuple):
    reads_priors: bool  # its logits include `prior_llrs`
    takes_posterior: bool  # rounds give it the decoder's posterior LLRs, and not the extrinsic ones
    takes_wideband: bool  # it gets OFDM as it is, and not each subcarrier as a channel
    takes_block: bool  # it gets the pilots, and estimates the channel itself
    needs_sent: bool  # it is a genie, which gets the true symbols
    is_bound: bool  # it gets the samples in front of the ADC, and the true channels
    takes_any_constellation: bool  # its weights serve whichever `constellation` it is given
    ignores_interference: bool  # it cannot use what is known of interferers
    reads_equations: bool  # it needs only the normal equations, so rounds find them once
    reads_beliefs: bool  # it is an estimator that takes a block's `beliefs` as further pilots
    tracks: bool  # it is an estimator that follows a moving channel through a block's terms over time
    ignores_covariance: bool  # it is an estimator that needs no `channel_cov`, so none is found for it

    @classmethod
    def of(cls, module: nn.Module) -> "Abilities":
        return cls._make(bool(getattr(module, name, False)) for name in cls._fields)


class _OfOurForward:
    def __init__(self, holds: Callable[[Any], bool]) -> None:
        self._holds = holds

    def __set_name__(self, owner: Any, name: str) -> None:
        self._owner = owner

    def __get__(self, module: nn.Module | None, kind: Any) -> bool:
        is_ours = kind.forward is self._owner.forward
        return is_ours and (module is None or ("forward" not in vars(module) and self._holds(module)))


def of_our_forward(holds: Callable[[Any], bool] = lambda module: True) -> Any:
    """The value of an ability that we vouch for in our own `forward`. It is false once that is replaced."""
    return _OfOurForward(holds)


def check_reads_priors(detector: nn.Module) -> None:
    if not Abilities.of(detector).reads_priors:
        raise ValueError(
            f"{type(getattr(detector, 'detector', detector)).__name__} does not read prior LLRs, as rounds "
            "need: take the unbiased LMMSE, EP, SDEP, SDVB, KBest or JED, or declare reads_priors = True on "
            "a detector of your own that does"
        )


def warn_if_ignoring(module: nn.Module) -> None:
    if Abilities.of(module).ignores_interference:
        warnings.warn(
            f"{type(getattr(module, 'detector', module)).__name__} cannot use what is known of the "
            "interference, and meets it as "
            "noise: take a detector that whitens, such as EP, or set interference to ignored",
            stacklevel=1,
        )
