"""An ADC is two things: the part that converts, and the receiver's model of that part."""

from typing import Any, TypedDict

from torch import Tensor, nn

from sdvb_torch.converters.bussgang import SomePilots
from sdvb_torch.converters.loop import Conversion
from sdvb_torch.converters.shaping import Shaping


class StoredADC(TypedDict):
    """This is a finished `SigmaDeltaADC` in plain values. Runs, shards and checkpoints all store it."""

    order: int
    bits: int
    step: float
    filter: dict[str, Any]  # what `Shaping.to_json` gives, or the arguments that aim a binomial filter
    hardware: dict[str, Any]  # the fields of its `HardwareErrors`


class Model:
    """A model is what a receiver takes the samples for: y = x - D e + d.

    This base is the model of no ADC at all.

    The signals that its methods get are [..., N], and give the device and the precision.
    """

    is_unquantised = True  # for a detector that reads bins
    gives_signs_alone = False
    is_conventional = False  # then its gain and its noise depend on its input, and `linearised` gives them

    def shaped_noise(self, signal: Tensor) -> tuple[Shaping, Tensor]:
        """Returns D, and the variance of e."""
        return Shaping.none(signal), signal.real.new_zeros(())

    def added_noise(self, signal: Tensor) -> Tensor | None:
        """This is the variance of d, or its covariance [N, N]."""
        return None

    def bins(self, signal: Tensor) -> tuple[Shaping, Tensor, Tensor]:
        """Returns D, half the width of a bin of e, and the size of a sample beyond which its bin is open."""
        return Shaping.none(signal), signal.real.new_zeros(()), signal.real.new_zeros(())

    def linearised(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """Returns a conventional ADC's gain g for inputs of that `power`, and the variance of y / g - x."""
        raise NotImplementedError

    def pilot_correlation(self, signal: Tensor, noise: Tensor, pilots: SomePilots) -> Tensor:
        """Returns that error's correlation for a channel estimate; see `bussgang.pilot_correlation`."""
        raise NotImplementedError

    def least_noise(self, antennas: int) -> float:
        """This is about what is left of the quantisation noise in the quietest direction."""
        return 0.0


class ADC(nn.Module):
    """This interface holds the questions that our converter and a user's measured one both answer."""

    @property
    def is_classic(self) -> bool:
        """This says whether it has one of the paper's filters, along one line."""
        return False

    def receiver_model(self) -> Model:
        raise NotImplementedError

    def samples_of(self, inputs: Tensor, keys: Tensor | None) -> Tensor:
        """Returns y, from inputs [B, V, N] and the `keys` of their channels."""
        return self(inputs)

    def conversion_of(self, inputs: Tensor, keys: Tensor | None) -> Conversion | None:
        """Returns y with the loop's errors, if there is a loop that we can look into."""
        return None

    def stored(self) -> StoredADC | None:
        """Returns the converter as plain values, if they can describe it."""
        return None

    def recorded(self, input_deviation: float) -> dict[str, Any]:
        """Returns what a sweep's record keeps of the converter."""
        return {}


def model_of(adc: ADC | None) -> Model:
    return Model() if adc is None else adc.receiver_model()


def sampled(adc: ADC | None, inputs: Tensor, keys: Tensor | None) -> Tensor:
    if adc is None:
        return inputs
    samples = adc.samples_of(flat := in_sequence(inputs), keys)
    return samples if flat is inputs else samples.reshape(inputs.shape)


def in_sequence(inputs: Tensor) -> Tensor:
    """Lays OFDM symbols [B, T, F, N] out as an ADC gets them, [B, T F, N]."""
    return inputs.flatten(1, 2) if inputs.ndim == 4 else inputs
