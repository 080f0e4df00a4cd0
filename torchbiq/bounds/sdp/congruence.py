"""A change of variables that takes the grading out of a form, for first-order SOS solvers.

A covariance in mixed units is roughly a Kronecker product `R ⊗ S`. With `x = R^(-1/2) u` and `y = S^(-1/2) v` it
is well conditioned, and a multiplier that is idle in (u, v) is idle in (x, y) too.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq.forms.dense_kernels import unfold

_SWEEPS = 3
_GRADED = 100  # the condition number of `R ⊗ S` from which the change pays


@dataclass(frozen=True)
class Congruence:
    """`x ⊗ y = forward (u ⊗ v)`, with both matrices `(P, mn, mn)`."""

    forward: Tensor
    inverse: Tensor


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, made positive with the largest 1, and the eigenvectors."""
    values, vectors = eigh(matrix)
    values = values.abs() + torch.finfo(values.dtype).tiny
    return (values / values.amax(1, keepdim=True)).clamp_min(1e-12), vectors


def _power(values: Tensor, vectors: Tensor, exponent: float) -> Tensor:
    return (vectors * values[:, None] ** exponent) @ vectors.mT


def whitening(entries: Tensor) -> Congruence | None:
    """The change of variables for nonnegative symmetrised forms `(P, m, n, m, n)`; None if none of them is graded.

    Each of R and S in turn is the partial trace of the form whitened by the other, as in the flip-flop estimate
    of a matrix-normal distribution.
    """
    on_y = _spectrum(torch.einsum("pijil->pjl", entries))
    for _ in range(_SWEEPS):
        on_x = _spectrum(torch.einsum("pijkl,pjl->pik", entries, _power(*on_y, -1)))
        on_y = _spectrum(torch.einsum("pijkl,pik->pjl", entries, _power(*on_x, -1)))
    graded = (on_x[0].amin(1) * on_y[0].amin(1) < 1 / _GRADED)[:, None]
    if not graded.any():
        return None

    def kronecker(exponent: float) -> Tensor:
        left, right = (_power(values.where(graded, 1), vectors, exponent) for values, vectors in (on_x, on_y))
        return unfold(left[:, :, None, :, None] * right[:, None, :, None, :])

    return Congruence(kronecker(-0.5), kronecker(0.5))
