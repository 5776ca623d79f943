"""A GPU's factorisations, taken on the CPU, against LAPACK's."""

import pytest
import torch

from sdvb_torch.inference import eigen
from sdvb_torch.inference.linalg import least_squares, orthonormal


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(eigen, "is_host", lambda device: False)
    torch.manual_seed(0)


@pytest.mark.parametrize("size", [33, 64, 100])
def test_block_jacobi_diagonalises_whatever_the_spectrum(size, monkeypatch):
    roots = torch.randn(6, size, size, dtype=torch.complex128)
    roots[1, :, 5:], roots[2], roots[3] = 0, 0, roots[3] * torch.logspace(-10, 2, size)
    matrices = roots @ roots.mH
    matrices[4], matrices[5] = torch.eye(size) + 1e-9 * matrices[4], roots[5] + roots[5].mH
    expected, eigh, asked = torch.linalg.eigvalsh(matrices), torch.linalg.eigh, set()
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: asked.add(part.shape[-1]) or eigh(part))
    values, vectors = eigen.batched_eigh(matrices)
    most = 1e-12 * expected.abs().amax(1)
    assert asked == {32} and ((values - expected).abs().amax(1) <= most).all()
    assert ((vectors * values[:, None] @ vectors.mH - matrices).abs().amax((1, 2)) <= most).all()
    assert (vectors.mH @ vectors - torch.eye(size)).abs().max() < 1e-12


def test_block_jacobi_has_the_gradients_of_torch():
    roots = torch.randn(5, 34, 34, dtype=torch.complex128, requires_grad=True)

    def gradient(eigh):
        values, vectors = eigh(roots @ roots.mH)
        return torch.autograd.grad((vectors * values.sqrt()[:, None] @ vectors.mH).abs().sum(), roots)

    torch.testing.assert_close(gradient(eigen.batched_eigh), gradient(torch.linalg.eigh))


@pytest.mark.parametrize(
    "angles", [[0.1, 2, -1, 3, 0.5, -2.2], [0.9, 0.92, 0.94, 0.96, 0.98, 1], [0, 0.01], []]
)
def test_small_eigenvalues_are_found_in_clusters_and_beside_zeros(angles):
    planted = torch.zeros(6, dtype=torch.complex128)
    planted[: len(angles)] = torch.exp(1j * torch.tensor(angles, dtype=torch.float64))
    basis = torch.randn(50, 6, 6, dtype=torch.complex128)
    found = eigen.small_eigenvalues(basis * planted @ basis.inverse())
    assert ((found[:, None] - planted[: len(angles), None]).abs().amin(2) < 1e-5).all()
    assert ((found.abs() > 0.5).sum(1) == len(angles)).all()


def test_gram_matrices_give_a_basis_and_a_fit_despite_idle_columns():
    columns = torch.randn(4, 50, 5, dtype=torch.complex128) * torch.tensor([1, 1e-6, 1e3, 0, 1])
    columns[..., 4], targets = columns[..., 0], torch.randn(4, 50, 2, dtype=torch.complex128)
    expected = torch.linalg.qr(columns[..., :3]).Q
    torch.testing.assert_close(
        (expected.mH @ orthonormal(columns)[..., :3]).abs(), torch.eye(3).double().expand(4, 3, 3)
    )
    torch.testing.assert_close(columns @ least_squares(columns, targets), expected @ (expected.mH @ targets))
