"""The layout and the products of kernels in which a thread owns one vector from start to end.

Threads then never wait for each other. A state lies in global memory as [rows, 2, threads], so that a warp's
accesses coalesce. The channels lie likewise, since each thread may have one of its own.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sdvb_torch.core.tensors import real_parts
from sdvb_torch.kernels.cuda.launching import WARP

BLOCK = 2 * WARP


def padded_users(users: int) -> int:
    """Rounds up, since `match` takes four users at a time."""
    return -(-users // 4) * 4


def as_state(values: Tensor) -> Tensor:
    """Lays complex `values` [B, T, rows] out as a state, with whole blocks of threads."""
    parts = real_parts(values.detach().flatten(0, 1)).permute(1, 2, 0)
    return torch.nn.functional.pad(parts, (0, -parts.shape[-1] % BLOCK)).contiguous()


def by_vector(state: Tensor, batch: int, vectors: int) -> Tensor:
    """Turns a state [..., 2, threads] into complex [B, T, ...]."""
    parts = state[..., : batch * vectors].movedim(-1, 0).unflatten(0, (batch, vectors))
    return torch.complex(*parts.unbind(-1))


@triton.jit
def get(state: tl.tensor, row: tl.tensor, pitch: tl.tensor) -> tuple[tl.tensor, ...]:
    return tl.load(state + 2 * row * pitch), tl.load(state + (2 * row + 1) * pitch)


@triton.jit
def put(
    state: tl.tensor, row: tl.tensor, pitch: tl.tensor, re: tl.tensor, im: tl.tensor, mask: tl.tensor = None
) -> None:
    tl.store(state + 2 * row * pitch, re, mask)
    tl.store(state + (2 * row + 1) * pitch, im, mask)


@triton.jit
def copy(target: tl.tensor, source: tl.tensor, rows: tl.tensor, pitch: tl.tensor) -> None:
    for row in range(2 * rows):
        tl.store(target + row * pitch, tl.load(source + row * pitch))


@triton.jit
def add_product(
    re: tl.tensor, im: tl.tensor, factor: tl.tuple, x_re: tl.tensor, x_im: tl.tensor
) -> tuple[tl.tensor, ...]:
    f_re, f_im = factor
    return re + f_re * x_re - f_im * x_im, im + f_re * x_im + f_im * x_re


@triton.jit
def add_conjugate_product(
    re: tl.tensor, im: tl.tensor, factor: tl.tuple, x_re: tl.tensor, x_im: tl.tensor
) -> tuple[tl.tensor, ...]:
    f_re, f_im = factor
    return re + f_re * x_re + f_im * x_im, im + f_re * x_im - f_im * x_re


@triton.jit
def bin_side(sample: tl.tensor, open_threshold: tl.tensor) -> tl.tensor:
    return tl.where(sample > open_threshold, 1.0, tl.where(sample < -open_threshold, -1.0, 0.0))


@triton.jit
def match(
    matched: tl.tensor,
    channel: tl.tensor,
    residual: tl.tensor,
    pitch: tl.tensor,
    batch: tl.tensor,
    antennas: tl.tensor,
    columns: tl.tensor,
) -> None:
    """matched = H^H u, four users to each pass over u."""
    for k in range(0, columns, 4):
        zero = tl.zeros(matched.shape, tl.float32)
        a_re, a_im, b_re, b_im, c_re, c_im, d_re, d_im = zero, zero, zero, zero, zero, zero, zero, zero
        for i in range(antennas):
            u_re, u_im = get(residual, i, pitch)
            row = i * columns + k
            a_re, a_im = add_conjugate_product(a_re, a_im, get(channel, row, batch), u_re, u_im)
            b_re, b_im = add_conjugate_product(b_re, b_im, get(channel, row + 1, batch), u_re, u_im)
            c_re, c_im = add_conjugate_product(c_re, c_im, get(channel, row + 2, batch), u_re, u_im)
            d_re, d_im = add_conjugate_product(d_re, d_im, get(channel, row + 3, batch), u_re, u_im)
        put(matched, k, pitch, a_re, a_im)
        put(matched, k + 1, pitch, b_re, b_im)
        put(matched, k + 2, pitch, c_re, c_im)
        put(matched, k + 3, pitch, d_re, d_im)


@triton.jit
def spread_over_antennas(
    residual: tl.tensor,
    source: tl.tensor,
    channel: tl.tensor,
    retreats: tl.tensor,
    pitch: tl.tensor,
    batch: tl.tensor,
    antennas: tl.tensor,
    users: tl.tensor,
    columns: tl.tensor,
) -> tl.tensor:
    """u = source + H retreats; returns ||u||^2."""
    misfit = tl.zeros(residual.shape, tl.float32)
    for i in range(antennas):
        u_re, u_im = get(source, i, pitch)
        for k in range(users):
            s_re, s_im = get(retreats, k, pitch)
            u_re, u_im = add_product(u_re, u_im, get(channel, i * columns + k, batch), s_re, s_im)
        put(residual, i, pitch, u_re, u_im)
        misfit += u_re * u_re + u_im * u_im
    return misfit
