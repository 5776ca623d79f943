"""Eigenvalues of a matrix for each channel.

CUDA takes a general matrix one at a time, at a millisecond or two each, and before torch 2.12 a Hermitian one
of more than 32 rows too. So on a GPU those become iterations that it batches.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from sdvb_torch.core.devices import constant, is_host
from sdvb_torch.core.tensors import holds_data, needs_gradient, power

BATCHED_SIZE = 32
EIGH_BATCH = 2**14  # cuSOLVER is reported to refuse batches of more than about 32,000 matrices
FEW_MATRICES = 4  # so many in turn take fewer launches than Jacobi's sweeps
MOST_SWEEPS, ROOT_ITERATIONS = 40, 24


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the rising eigenvalues and the eigenvectors of Hermitian `matrices` [B, n, n]."""
    is_slow = not is_host(matrices.device) and matrices.shape[-1] > BATCHED_SIZE
    if is_slow and len(matrices) > FEW_MATRICES and holds_data(matrices):
        values, vectors = _by_block_jacobi(matrices.detach())
        return _with_gradients(matrices, values, vectors) if needs_gradient(matrices) else (values, vectors)
    parts = [torch.linalg.eigh(part) for part in matrices.split(EIGH_BATCH)]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def _by_block_jacobi(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalises pairs of blocks of 16 rows, which meet as in a tournament, until nothing else is left."""
    size, half = matrices.shape[-1], BATCHED_SIZE // 2
    spare, sizes = -size % BATCHED_SIZE, power(matrices).sum((1, 2)).sqrt()
    # The filling's eigenvalues lie below all others, so they never mix with them.
    matrices = pad(matrices, (spare, 0, spare, 0))
    matrices.diagonal(dim1=1, dim2=2)[:, :spare] = -2 * sizes[:, None] - (sizes == 0)[:, None].to(sizes)
    values = matrices.diagonal(dim1=1, dim2=2).real
    vectors = torch.diag_embed(torch.ones_like(matrices[:, 0]))
    tolerance = (size * torch.finfo(sizes.dtype).eps * sizes) ** 2
    for _ in range(MOST_SWEEPS):
        if (power(matrices.triu(1)).sum((1, 2)) <= tolerance).all():
            values, order = values.sort()
            return values[:, spare:], vectors.take_along_dim(order[:, None], 2)[:, spare:, spare:]
        for blocks in _tournament((size + spare) // half):
            rows = constant(
                tuple(half * b + i for b in blocks for i in range(half)), torch.long, sizes.device
            )
            by_pair = matrices[:, rows[:, None], rows].unflatten(1, (-1, BATCHED_SIZE))
            pairs = by_pair.unflatten(3, (-1, BATCHED_SIZE)).diagonal(dim1=1, dim2=3).movedim(3, 1)
            turns = batched_eigh(pairs.flatten(0, 1))[1].view_as(pairs)
            matrices = _turned(_turned(matrices, rows, turns).mH, rows, turns)
            vectors = _turned(vectors, rows, turns)
        values = matrices.diagonal(dim1=1, dim2=2).real
    raise torch.linalg.LinAlgError("a Hermitian matrix has no eigenvalues at this precision; is it finite?")


def _tournament(blocks: int) -> list[list[int]]:
    """Lists rounds of pairs, in which each two blocks meet once. The lower one gets the lower eigenvalues."""
    last = blocks - 1
    return [
        [
            first,
            last,
            *(b for n in range(1, blocks // 2) for b in sorted([(first + n) % last, (first - n) % last])),
        ]
        for first in range(last)
    ]


def _turned(matrices: Tensor, columns: Tensor, turns: Tensor) -> Tensor:
    """Multiplies each group of the `columns` by its one of the `turns` [B, groups, m, m]."""
    grouped = matrices[..., columns].unflatten(2, turns.shape[1:3]).transpose(1, 2)
    return torch.empty_like(matrices).index_copy_(2, columns, (grouped @ turns).transpose(1, 2).flatten(2))


def _with_gradients(matrices: Tensor, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Adds the first order of perturbation theory, which is zero but has the derivatives."""
    change = vectors.mH @ (matrices - matrices.detach()) @ vectors
    gaps = values[:, None] - values[..., None]
    mixing = change / gaps.where(gaps != 0, torch.inf)
    return values + change.diagonal(dim1=1, dim2=2).real, vectors + vectors @ mixing


def small_eigenvalues(matrices: Tensor) -> Tensor:
    """Returns the eigenvalues of general `matrices` [B, r, r] of a few rows, if they are about 1 in size.

    On a GPU they are the roots of the characteristic polynomial (Faddeev and LeVerrier), by Aberth's method.
    """
    if is_host(matrices.device):
        return torch.linalg.eigvals(matrices)
    size = matrices.shape[-1]
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
    product, coefficients = torch.zeros_like(matrices), [torch.ones_like(matrices[:, 0, :1])]
    for degree in range(1, size + 1):
        product = matrices @ (product + coefficients[-1][..., None] * identity)
        coefficients.append(product.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) / -degree)
    rising, powers = torch.cat(coefficients[::-1], 1), torch.arange(size + 1, device=matrices.device)
    polynomials = torch.stack([rising, (powers * rising).roll(-1, 1)], -1)  # itself, and its derivative
    # The offset keeps the start off the real axis, which real coefficients would never let it leave.
    roots = torch.exp(2j * torch.pi * (powers[:-1].double() + 0.3) / size).expand(len(matrices), -1)
    for _ in range(ROOT_ITERATIONS):
        value, slope = (torch.linalg.vander(roots, N=size + 1) @ polynomials).unbind(-1)
        repulsion = (roots[..., None] - roots[:, None] + identity).reciprocal().sum(-1) - 1
        roots = roots - (value / (slope - value * repulsion)).nan_to_num(0, 0, 0)
    return roots
