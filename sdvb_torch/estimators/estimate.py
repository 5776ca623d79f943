"""What an estimator returns."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from sdvb_torch.inference.channel_posterior import Rows


class Estimate(NamedTuple):
    """This is an estimate of the channel, with its error.

    Attributes:
        channel: [B, N, K], or for OFDM [B, F, N, K].
        error_cov: the covariances of its columns' errors, summed over the users. A variance, [B],
            [N, N] or [B, N, N]; None if it is not known. For OFDM it is the mean over the subcarriers.
    """

    channel: Tensor
    error_cov: Tensor | None = None


class Learned(NamedTuple):
    """This is what our estimators find in one round and take into the next. Its tensors are [B, ...]."""

    rows: Rows | None = None  # the same for all folds of a channel
    of_pilots: Tensor | None = None  # their part of the regression's `matched`
    errors: Tensor | None = None  # the variances of the estimate's error, of which the next inherits a part
    variances: Tensor | None = None  # those of the rows, where the covariance is learned
    # The sparse estimator's powers of the angles, and its verdict on itself.
    powers: Tensor | None = None
    weight: Tensor | None = None
    optimism: Tensor | None = None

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
    learned = Learned()
