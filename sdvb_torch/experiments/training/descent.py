"""The optimiser's steps, with clipped gradients and a learning rate that decays along a cosine."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from sdvb_torch.config.building import own_callable
from sdvb_torch.config.schema import LoopConfig


def _maker(settings: LoopConfig) -> Any:
    if settings.optimizer is None:
        return torch.optim.Adam
    return own_callable("train.optimizer", settings.optimizer, "parameters")


def takes_our_rate(settings: LoopConfig) -> bool:
    """Whether the optimiser has an argument `lr` that nobody has set, which is then train.learning_rate."""
    maker = _maker(settings)
    is_set = isinstance(maker, partial) and "lr" in maker.keywords
    return not is_set and "lr" in inspect.signature(maker, follow_wrapped=False).parameters


class Descent:
    def __init__(self, parameters: list[nn.Parameter], settings: LoopConfig) -> None:
        rate = {"lr": settings.learning_rate} if takes_our_rate(settings) else {}
        self.optimizer = _maker(settings)(list(parameters), **rate)
        if not isinstance(self.optimizer, torch.optim.Optimizer):
            raise ValueError(
                f"the optimizer must give a torch.optim.Optimizer, not {type(self.optimizer).__name__}"
            )
        groups = self.optimizer.param_groups
        if not {id(each) for group in groups for each in group["params"]} <= {*map(id, parameters)}:
            raise ValueError(
                "the optimizer must take the parameters that it is given, since a copy is trained"
            )
        self._parameters, self._settings = parameters, settings
        self._first_rates = [float(group.get("lr", 0)) for group in groups]

    def step(self, step: int, set_gradients: Callable[[], tuple[Tensor, Tensor]]) -> dict[str, Any]:
        """Returns what the log shows of the step's start."""
        settings, found = self._settings, dict[str, Any]()
        for group, rate in zip(self.optimizer.param_groups, self._first_rates, strict=True):
            group["lr"] = rate * (1 + math.cos(math.pi * step / settings.steps)) / 2

        @torch.enable_grad()
        def closure() -> Tensor:  # L-BFGS calls it several times
            for parameter in self._parameters:
                parameter.grad = None
            loss, ser = set_gradients()
            norm = torch.nn.utils.clip_grad_norm_(self._parameters, settings.max_gradient_norm)
            if not norm.isfinite():
                raise ValueError(f"the gradient of step {step + 1} is not finite; lower train.learning_rate")
            found.update(found or {"loss": loss, "ser": ser, "gradient_norm": norm})
            return loss

        wanted = inspect.signature(self.optimizer.step).parameters.get("closure")
        if wanted is not None and wanted.default is wanted.empty:
            self.optimizer.step(closure)
        else:
            closure()
            self.optimizer.step()
        return found | {"learning_rate": self.optimizer.param_groups[0]["lr"]}
