"""`inference.tree.build`, with the users sorted in one launch. A program keeps one channel's covariance."""

from functools import partial

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.inference import tree
from sdvb_torch.inference.whitening import NormalEquations
from sdvb_torch.kernels.cuda.launching import Launch, Variant, as_floats, launchable, padded

TIE_BREAK = tl.constexpr(tree.TIE_BREAK)
MAX_USERS = 32


def variant(equations: NormalEquations, *_: object) -> Variant | None:
    users = equations.gram.shape[-1]
    return (
        {"SIZE": padded(users, 16)}
        if equations.gram.dtype == torch.complex128 and users <= MAX_USERS
        else None
    )


def run(
    constants: Variant, equations: NormalEquations, mean: complex, variance: float
) -> tuple[Tensor, Tensor, Tensor]:
    return tree.build(equations, mean, variance, partial(_sorted, constants))


def _sorted(constants: Variant, covariance: Tensor) -> Tensor:
    order = torch.arange(covariance.shape[1], device=covariance.device).repeat(len(covariance), 1)
    arguments = {"covariances": as_floats(covariance), "orders": order, "users": order.shape[1]}
    Launch(_sort, len(order), arguments, constants, {"num_warps": constants["SIZE"] ** 2 // 256}).start(
        order.device
    )
    return order


@triton.jit
def _column(matrix: tl.tensor, is_picked: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(is_picked, matrix, 0.0), 1)


@launchable
def _sort(covariances: tl.tensor, orders: tl.tensor, users: tl.tensor, SIZE: tl.constexpr) -> None:
    channel, index = tl.program_id(0).to(tl.int64), tl.arange(0, SIZE)
    is_open = index < users
    at = covariances + 2 * ((channel * users + index[:, None]) * users + index[None, :])
    inside = is_open[:, None] & is_open[None, :]
    re, im = tl.load(at, inside, 0.0), tl.load(at + 1, inside, 0.0)
    for layer in range(users):
        variances = _column(re, index[:, None] == index[None, :])
        scores = variances * (1 + TIE_BREAK * index.to(tl.float64))
        # NaN counts as large, so that the order is always a permutation.
        scores = tl.where(is_open, tl.where(scores < 1e38, scores, 1e38), float("inf"))
        user = tl.min(tl.where(scores == tl.min(scores, 0), index, SIZE), 0)
        tl.store(orders + channel * users + layer, user.to(tl.int64))
        is_open &= index != user
        scale = 1 / tl.sum(tl.where(index == user, variances, 0.0), 0)
        a, b = _column(re, index[None, :] == user), _column(im, index[None, :] == user)
        re -= scale * (a[:, None] * a[None, :] + b[:, None] * b[None, :])
        im -= scale * (b[:, None] * a[None, :] - a[:, None] * b[None, :])
