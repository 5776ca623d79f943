"""What an estimator returns."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from sdvb_torch.inference.channel_posterior import Rows


class Estimate(NamedTuple):
    """This is an estimate of the channel, with its error.

    Attributes:
        channel: [B, N, K], or for OFDM [B, F, N, K]. One that tracks has an axis 1 for the T times.
        error_cov: the covariances of its columns' errors, summed over the users. A variance, [B],
            [N, N] or [B, N, N]; None if it is not known. For OFDM it is the mean over the subcarriers, and
            if it tracks over the times.
    """

    channel: Tensor
    error_cov: Tensor | None = None

    @property
    def angles(self) -> Tensor | None:
        """These are the paths that `SparseEstimator` found, as [B, K, paths] filled up with NaN.

        Each is the phase step from antenna to antenna, 2 pi (d / lambda) sin(angle). A planar array has a
        last axis for the steps down a column and along a row. Under OFDM the paths of all delays follow each
        other.
        """
        return getattr(self, "found_angles", None)


class Learned(NamedTuple):
    """This is what our estimators find in one round and take into the next. Its tensors are [B, ...]."""

    rows: Rows | None = None  # the same for all folds of a channel
    of_pilots: Tensor | None = None  # their part of the regression's `matched`
    errors: Tensor | None = None  # the variances of the estimate's error, of which the next inherits a part
    variances: Tensor | None = None  # those of the rows, where the covariance is learned

    def mapped(self, function: Callable[..., Tensor], *others: "Learned") -> "Learned":
        """Applies a function to each tensor, together with its like in any `others`."""
        fields = zip(self[1:], *(other[1:] for other in others), strict=True)
        return Learned(self.rows, *(None if each[0] is None else function(*each) for each in fields))

    def of_channels(self, rows: Tensor | slice) -> "Learned":
        return self.mapped(lambda part: part[rows])._replace(rows=self.rows and self.rows.of_channels(rows))


class OurEstimate(Estimate):
    """This estimate says more than the two fields that any estimator gives."""

    # The error's form, as `FrontEnd` has it, at a symbol energy of 1.
    root: Tensor | None = None
    share: Tensor | None = None
    in_time: tuple[Tensor, Tensor] | None = None  # directions [B or 1, N, r], with variances [B or 1, T, r]
    found_angles: Tensor | None = None
    learned = Learned()
