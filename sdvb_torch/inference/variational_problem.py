"""What SD-VB is given and what it returns, in torch and in the kernels alike."""

from typing import NamedTuple

from torch import Tensor

from sdvb_torch.converters.shaping import Shaping
from sdvb_torch.link.constellation import Constellation
from sdvb_torch.link.ofdm import Grid

# The columns of `Problem.controls`, with the values that give the paper's algorithm.
NEUTRAL_CONTROLS = {"symbol_gain": 1.0, "bin_gain": 1.0, "symbol_step": 1.0, "feedback": 0.0}
TINY_ENERGY = 1e-30


class Problem(NamedTuple):
    samples: Tensor  # [B, T, N]
    channel: Tensor  # [B, N, K]
    shaping: Shaping
    half_step: Tensor
    open_threshold: Tensor
    controls: Tensor  # [iterations, 4]
    grid: Grid | None = None


class Settings(NamedTuple):
    constellation: Constellation
    tolerance: float
    schedule: str
    moments: str
    prior_shape: float
    prior_rate: float
    trace: bool
    checkpointed: bool = False  # torch's backward pass recomputes each iteration instead of storing it


class History(NamedTuple):
    """A history holds every iteration when traced, and else only the last, along a first axis I.

    The evidence on a symbol is exp(2 Re(conj(s) linear) - precision |s|^2).
    """

    linear: Tensor  # [I, B, T, K]
    precision: Tensor  # [I, B, T, K]
    gamma: Tensor  # [I, B, T]
    residual: Tensor  # [I, B, T]

    @classmethod
    def unpacked(cls, packed: Tensor) -> "History":
        """Reads a kernel's complex [I, B, T, 2 K + 1]: linear, precision, and gamma + j residual."""
        linear, precision = packed[..., :-1].chunk(2, dim=-1)
        return cls(linear, precision.real, packed[..., -1].real, packed[..., -1].imag)
