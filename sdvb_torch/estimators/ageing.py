"""An estimate's error at each time of a moving channel, as directions [B, N, r] with variances [B, T, r]."""

import torch
from torch import Tensor

from sdvb_torch.core.tensors import power
from sdvb_torch.estimators.estimate import OurEstimate
from sdvb_torch.inference.channel_posterior import Rows


def tracked_estimate(
    channel: Tensor, rows: Rows, spreads: Tensor, couplings: Tensor | None, terms: Tensor, missed: Tensor
) -> OurEstimate:
    """Its error is least near the pilots, since the errors of the `terms` [B, T, L] cancel there.

    The `couplings` give that course, and the `spreads` its size. The terms leave the share `missed` [B, T]
    out.
    """
    total = spreads.sum(-1)[:, None]
    couplings = torch.ones_like(total.mT[..., None]) if couplings is None else couplings
    profile = (terms[..., None] * terms[..., None, :]).flatten(2) @ couplings.flatten(2).mT
    traces = couplings.diagonal(dim1=2, dim2=3).sum(-1)[:, None].clamp_min(1e-300)
    errors = profile.relu() * total / traces + missed[..., None] * rows.variances.sum(-1)[:, None]
    root = (rows.synthesis * errors.mean(1, keepdim=True).clamp_min(1e-300).sqrt()).to(channel).squeeze(0)
    estimate = OurEstimate(channel, root @ root.mH)
    estimate.in_time = rows.synthesis, errors
    return estimate


def aged(channel: Tensor, rows: Rows, ageing: Tensor, subcarriers: int) -> tuple[Tensor, Tensor]:
    """Returns what a still estimate loses over time. Only as much of a channel can age as it has found."""
    strengths = rows.variances.sum(-1)
    whole = (power(rows.synthesis).sum(1) * strengths).sum(-1)
    found = power(channel.detach()).flatten(1).sum(1) / subcarriers
    share = (found / whole.clamp_min(1e-300)).clamp_max(1)[:, None]
    return rows.synthesis, (share * ageing)[..., None] * strengths[:, None]
