"""What a receiver takes the interference to be: as it was told, as each block shows it, or nothing."""

from typing import TypeVar, cast

import torch
from torch import Tensor

from sdvb_torch.detectors.observation import Observation
from sdvb_torch.estimators.block import Block
from sdvb_torch.inference.interference import estimated_interference
from sdvb_torch.inference.whitening import LinearModel, differs_by_channel, noise_diagonal
from sdvb_torch.link.constellation import Constellation

Seen = TypeVar("Seen", bound=Observation | Block)
MODES = ("known", "estimated", "ignored")


def with_interference(samples: Seen, mode: str, constellation: object) -> Seen:
    if mode == "known":
        return samples
    plain = cast(Seen, samples.replaced(interference=None, interference_power=None))
    if mode == "ignored":
        return plain
    # The gain control knows their mean power, whoever they are.
    plain.interference_power = float(torch.as_tensor(samples.front_end.interferers_power).mean())
    # Symbols with a mean add up coherently.
    strongest = 1.0
    if isinstance(constellation, Constellation):
        strongest = constellation.variance + plain.users * abs(constellation.mean) ** 2
    seen: Observation | Block = plain
    plain.interference = (
        _in_block(seen, strongest)
        if isinstance(seen, Block)
        else _beside_channel(seen.carrying(constellation), strongest)
    )
    return plain


def _beside_channel(observation: Observation, energy: float) -> Tensor | None:
    model, batch = observation.linear_model(), len(observation.samples)
    count = len(model.samples) // batch  # of subcarriers, and of times that have their own channel
    samples, channel = (part.unflatten(0, (count, batch)).transpose(0, 1) for part in model[:2])
    noise, variances = model.noise_cov, model.error_variances
    model = model._replace(
        noise_cov=noise[:batch] if differs_by_channel(noise) else noise,
        error_variances=variances[:batch] if variances.ndim == 2 else variances,
    )

    def explained(directions: Tensor) -> Tensor:
        heard = (directions.mH[:, None] @ channel).transpose(1, 2).flatten(2)
        return model.noise_along(directions) + energy / count * heard @ heard.mH

    return estimated_interference(samples.flatten(1, 2), explained)


def _in_block(block: Block, energy: float) -> Tensor | None:
    """Estimates the interferers without the channel, so all users together might lie in any direction."""
    if (summed := block._summed_cov()) is None:
        raise ValueError(
            "telling an interferer from the users needs the block's channel_cov or channel_power"
        )
    samples = torch.cat(block.linear_samples(), 1).flatten(1, -2)
    model = LinearModel(samples, samples, *block._disturbance(of_pilots=False))
    users = max(energy, float(block._pilot_power())) * noise_diagonal(summed).mean() * samples.shape[-1]
    return estimated_interference(
        samples, lambda directions: model.noise_along(directions) + users * directions.mH @ directions
    )
