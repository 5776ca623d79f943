"""The Cholesky factor of a Hermitian block-tridiagonal matrix, at a cost linear in its blocks."""

import torch
from torch import Tensor

from sdvb_torch.inference.linalg import inverse_root


class BlockCholesky:
    """This is S = L L^H, from the blocks `diagonal`[j] = S[j, j] and `below`[j] = S[j + 1, j].

    Blocks, of the matrix and of right-hand sides, run along axis -3.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        self._inverses: list[Tensor] = []  # L[j, j]^-1
        self._links: list[Tensor] = []  # L[j + 1, j]
        self.failed = torch.zeros((), dtype=torch.bool, device=diagonal.device)
        for j, block in enumerate(diagonal.unbind(-3)):
            if j > 0:
                self._links.append(below[..., j - 1, :, :] @ self._inverses[-1].mH)
                block = block - self._links[-1] @ self._links[-1].mH
            inverse, failure = inverse_root(block)
            self._inverses.append(inverse)
            self.failed = self.failed | failure

    def solve_lower(self, right: Tensor) -> Tensor:
        """Returns L^-1 right."""
        solved: list[Tensor] = []
        for j, block in enumerate(right.unbind(-3)):
            solved.append(self._inverses[j] @ (block - self._links[j - 1] @ solved[-1] if solved else block))
        return torch.stack(solved, -3)

    def solve_upper(self, right: Tensor) -> Tensor:
        """Returns L^-H right."""
        solved: list[Tensor] = []
        for j, block in reversed(list(enumerate(right.unbind(-3)))):
            solved.append(
                self._inverses[j].mH @ (block - self._links[j].mH @ solved[-1] if solved else block)
            )
        return torch.stack(solved[::-1], -3)

    def gains(self) -> list[Tensor]:
        """Returns the multiple of each block row that elimination takes from the next one."""
        return [link @ inverse for link, inverse in zip(self._links, self._inverses, strict=False)]

    def inverse_band(self) -> tuple[Tensor, Tensor]:
        """Returns the blocks [j, j] and [j + 1, j] of S^-1, by Takahashi's recursion.

        The last [j + 1, j] is zero.
        """
        diagonal = [self._inverses[-1].mH @ self._inverses[-1]]
        below = [torch.zeros_like(diagonal[0])]
        for inverse, gain in zip(self._inverses[-2::-1], self.gains()[::-1], strict=True):
            below.append(-diagonal[-1] @ gain)
            diagonal.append(inverse.mH @ inverse - gain.mH @ below[-1])
        return torch.stack(diagonal[::-1], -3), torch.stack(below[::-1], -3)
