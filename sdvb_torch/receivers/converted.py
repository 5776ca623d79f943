"""Trials behind one ADC, which its receivers share."""

from dataclasses import replace

from torch import Tensor, nn

from sdvb_torch.converters.converter import in_sequence, sampled
from sdvb_torch.converters.loop import Conversion
from sdvb_torch.detectors.arguments import check_adc
from sdvb_torch.detectors.moving import MovingObservation
from sdvb_torch.detectors.observation import Observation
from sdvb_torch.detectors.wideband import WidebandObservation
from sdvb_torch.estimators.block import Block
from sdvb_torch.estimators.wideband import WidebandBlock
from sdvb_torch.link.scenario import Trials
from sdvb_torch.receivers.isolation import is_shipped


class Converted:
    """This holds trials together with their samples behind one ADC.

    `conversion` and `pilot_conversion` are [B, samples, N], or None without an ADC and behind an own one.
    """

    def __init__(self, trials: Trials, adc: nn.Module | None, prior_llrs: Tensor | None = None) -> None:
        self.trials, self.adc, self._prior_llrs = trials, check_adc(adc), prior_llrs
        self.samples, self.conversion = self._convert(trials.received)
        self._observation: Observation | None = None
        self._pilot_samples: Tensor | None = None
        self.pilot_conversion: Conversion | None = None

    def observation(self, with_sent: bool = False) -> Observation:
        if self._observation is None:
            trials, told = self.trials, self.trials.about_interferers
            told |= {"occupied": trials.grid.occupied} if trials.grid else {}
            still = WidebandObservation if trials.grid else Observation
            kind = MovingObservation if trials.moves else still
            self._observation = kind(self.samples, trials.known_channel, self.adc, trials.noise_cov, **told)
        return self._observation.replaced(
            sent=self.trials.indices if with_sent else None, prior_llrs=self._prior_llrs
        )

    def for_a_bound(self) -> Observation:
        """Returns the unquantised samples with all that a receiver might find out, and the symbols sent."""
        trials, scenario = self.trials, self.trials.scenario
        noise = trials.noise_cov if scenario is None else scenario.noise_cov_like(trials.channel)
        seen = Converted(
            replace(trials, known_channel=trials.channel, noise_cov=noise), None, self._prior_llrs
        )
        observation = seen.observation(with_sent=True)
        observation.interference = trials.interferers
        return observation

    def block(self, channel_cov: Tensor | None = None, rows: Tensor | slice = slice(None)) -> Block:
        trials = self.trials
        if trials.pilots is None or trials.pilot_received is None:
            raise ValueError("this receiver estimates the channel: set the scenario's `pilots`")
        if self._pilot_samples is None:
            self._pilot_samples, self.pilot_conversion = self._convert(trials.pilot_received)
        kind = WidebandBlock if trials.grid else Block
        block = kind.behind(trials, self.samples[rows], self._pilot_samples[rows], self.adc, channel_cov)
        block.prior_llrs = None if self._prior_llrs is None else self._prior_llrs[rows]
        return block

    def _convert(self, inputs: Tensor) -> tuple[Tensor, Conversion | None]:
        if self.adc is None:
            return inputs, None
        keys = self.trials.keys
        if not (conversion := is_shipped(self.adc) and self.adc.conversion_of(in_sequence(inputs), keys)):
            return sampled(self.adc, inputs.clone(), keys), None
        return conversion.samples.view(inputs.shape), conversion
