"""The matrix D in blocks of antennas, which makes a covariance R + D V D^H block-tridiagonal."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.converters.shaping import Shaping


class BlockShaping(NamedTuple):
    """These are the blocks D[j, j] and D[j + 1, j]. All blocks, of operands too, run along axis -3."""

    own: Tensor
    spill: Tensor

    @classmethod
    def of(cls, shaping: Shaping, antennas: int, size: int) -> "BlockShaping":
        """Cuts D into blocks of a `size` beyond its reach. Idle antennas in front fill the first block."""
        lags, taps = shaping
        if len(taps) > 1:  # each block has its own
            taps = pad(pad(taps, (0, 0, -antennas % size, 0)).unflatten(0, (-1, size)), (0, 0, 0, size))
        return cls(*Shaping(lags, taps).matrix(2 * size)[..., :size].split(size, -2))

    def apply(self, errors: Tensor) -> Tensor:
        return self.own @ errors + _from_previous(self.spill @ errors)

    def adjoint(self, rows: Tensor) -> Tensor:
        return self.own.mH @ rows + self.spill.mH @ from_next(rows)

    def covariance(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the blocks [j, j] and [j + 1, j] of D V D^H, for `variances` [..., J, size, 1]."""
        own, spill = self.own * variances.mT, self.spill * variances.mT
        return own @ self.own.mH + _from_previous(spill @ self.spill.mH), spill @ self.own.mH


def _from_previous(blocks: Tensor) -> Tensor:
    return pad(blocks[..., :-1, :, :], (0, 0, 0, 0, 1, 0))


def from_next(blocks: Tensor) -> Tensor:
    return pad(blocks[..., 1:, :, :], (0, 0, 0, 0, 0, 1))
