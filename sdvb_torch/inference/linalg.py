"""Factorisations whose failure is never silent."""

import torch
from torch import Tensor

from sdvb_torch.core.devices import refuse_if
from sdvb_torch.core.graphs import outside_graphs


@outside_graphs
def raise_if_failed(failed: Tensor, what: str) -> None:
    refuse_if(
        failed, torch.linalg.LinAlgError(f"{what} is not positive definite at this precision; try complex128")
    )


def inverse_root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Returns L^-1 for matrix = L L^H, and whether any factorisation failed.

    The flag stays on the device, so that a loop can gather it and check once after its end.
    """
    root, info = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(root, identity, upper=False), (info != 0).any()


def checked_inverse_root(matrix: Tensor, what: str) -> Tensor:
    inverse, failed = inverse_root(matrix)
    raise_if_failed(failed, what)
    return inverse


def orthonormal(columns: Tensor) -> Tensor:
    """Returns the Q of `columns` [B, N, r] by Cholesky factors, since CUDA forms it one matrix at a time.

    A column that the earlier ones span up to rounding shrinks, and one of zeros stays so.
    """
    basis = columns.to(torch.complex128)
    for _ in range(2):  # the second pass mends what the Gram matrix's rounding left
        basis = basis @ _inverse_gram_root(basis).mH
    return basis.to(columns)


def least_squares(columns: Tensor, targets: Tensor) -> Tensor:
    """Returns the weights with which `columns` [B, N, r] fit `targets`. Some may be zero, or alike."""
    inverse = _inverse_gram_root(columns)
    return inverse.mH @ ((columns @ inverse.mH).mH @ targets)


def _inverse_gram_root(columns: Tensor) -> Tensor:
    gram = columns.mH @ columns
    added = loading(gram.dtype) * gram.shape[-1] * gram.diagonal(dim1=-2, dim2=-1).real + 1e-100
    return checked_inverse_root(gram + torch.diag_embed(added), "a Gram matrix")


def real_matrix(matrix: Tensor) -> Tensor:
    """Turns complex [..., m, n] into real [..., 2m, 2n], for interleaved real and imaginary parts."""
    upper = torch.stack([matrix.real, -matrix.imag], dim=-1)
    lower = torch.stack([matrix.imag, matrix.real], dim=-1)
    return torch.stack([upper, lower], dim=-3).flatten(-2).flatten(-3, -2)


def loading(dtype: torch.dtype) -> float:
    """Returns the share of its diagonal that a Gram matrix needs added, to factor despite rounding."""
    return 64 * torch.finfo(dtype).eps
