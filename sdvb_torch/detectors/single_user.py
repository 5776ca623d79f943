"""The interference-free bound."""

from sdvb_torch.detectors.base import Detector, built_in
from sdvb_torch.detectors.detection import Detection
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.inference.symbols import Evidence
from sdvb_torch.link.constellation import Constellation


class SingleUserBound(Detector):
    """This genie detects each user with all others' true symbols taken away. No receiver has a lower SER.

    For that, a `Receiver` gives it the samples in front of any ADC, the true channel, and the channels of
    any interferers. It reads the true symbols from `Observation.sent`.
    """

    needs_sent = is_bound = True

    @built_in
    def forward(self, observation: Observation) -> Detection:
        if observation.adc is not None:
            raise ValueError(
                "behind an ADC, a detector that reads the bins can beat SingleUserBound: give it the "
                "unquantised samples, as a Receiver does"
            )
        return _without_other_users(observation, self.constellation)


def _without_other_users(observation: Observation, constellation: Constellation) -> Detection:
    if observation.sent is None:
        raise ValueError("SingleUserBound needs the true symbols: Observation(sent=indices)")
    gram, matched = observation.normal_equations()
    symbols = constellation.like(matched).points[observation.sent]
    energy = gram.diagonal(dim1=-2, dim2=-1).real[:, None]
    evidence = Evidence.circular(matched - symbols @ gram.mT + energy * symbols, energy)
    return Detection(evidence.logits(constellation), constellation)


class InterferenceFree(Detector):
    """This is the same genie in whatever linear model it is given, so it is no bound."""

    needs_sent = True

    @built_in
    def forward(self, observation: Observation) -> Detection:
        return _without_other_users(observation, self.constellation)
