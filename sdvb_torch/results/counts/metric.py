"""What a metric is, and what it is given."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from sdvb_torch.detectors.detection import Detection, mapped
from sdvb_torch.link.scenario import Scenario, Trials
from sdvb_torch.receivers.isolation import copied, is_ours
from sdvb_torch.receivers.receiver import Receiver


class Counts(NamedTuple):
    """Events that are summed already."""

    by_channel: Tensor  # [B]
    units: int  # what each is a share of


@dataclass(frozen=True)
class Reception:
    """A reception holds one receiver's work on B channels, for a `Metric` to judge.

    Attributes:
        trials, detection: what was sent, and what the receiver made of it.
        scenario: at this point of the sweep.
        samples: y [B, T, N], or for OFDM [B, T, F, N], as the ADC gave it.
        user: None for all users. Else the users' axis has only this one, counted from 0.
        overloads, pilot_overloads: of the ADC's real quantisers, if it has a count of them.
        receiver: the one that detected, with its `adc`.
    """

    trials: Trials
    detection: Detection
    scenario: Scenario
    samples: Tensor
    user: int | None = None
    overloads: Counts | None = None
    pilot_overloads: Counts | None = None
    receiver: Receiver | None = None

    def of_user(self, user: int) -> "Reception":
        trials, axes = (
            copy.copy(self.trials),
            {"indices": 2, "information": 1, "channel": -1, "known_channel": -1, "pilots": -1},
        )
        for name, axis in axes.items():
            if (tensor := getattr(trials, name)) is not None:
                vars(trials)[name] = tensor.narrow(axis, user, 1)
        return replace(self, trials=trials, detection=self.detection.of_user(user), user=user)

    def isolated(self) -> "Reception":
        detection = mapped(lambda _, tensor: tensor.clone(), self.detection)
        return replace(self, trials=copied(self.trials), detection=detection, samples=self.samples.clone())


class Metric:
    """A metric is what a sweep measures.

    Subclass it, and list it in `sweep.metrics` or `sd.sweep(metrics=...)`.

    Attributes:
        name: of its column, in lower-case letters, digits and underscores.
        label: for a plot's axis.
        falls: whether it falls as the SNR rises, as by default. Its plot is then logarithmic.
    """

    name: str
    label: str
    falls = True
    has_interval = True
    needs = "terms that are not None"
    # Real terms are summed in fixed point, so that the order of the channels does not matter.
    fraction_bits = 100

    @property
    def short(self) -> str:
        return self.name

    @property
    def is_shipped(self) -> bool:
        return is_ours(type(self))

    def terms(self, reception: Reception) -> Tensor | Counts | None:
        """Returns the terms [B, ...] of a `reception`, or None where the metric does not apply.

        They are summed for each channel.

        Of bool, they give an error rate: the share that is true. Of real numbers, they give the mean.
        """
        raise NotImplementedError(f"the metric {type(self).__name__} needs a method terms(reception)")

    def stakes(self, reception: Reception) -> Tensor | float:
        # For each channel or for all; see Tally.
        return 0.0

    def rescaling(self, reception: Reception) -> tuple[float, float]:
        # The metric is the first plus the second times the terms' mean.
        return 0, 1
