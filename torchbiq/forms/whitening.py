"""The Kronecker product `R ⊗ S` that a nonnegative form, such as a covariance in mixed units, is roughly equal to."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._linalg import eigh

_SWEEPS = 3  # a rough whitening does as well as an exact one
_LEAST_EIGENVALUE = 1e-12  # of the largest: whitening a smaller one would magnify rounding
_BADLY_SCALED = 100  # the condition number of `R ⊗ S` from which a change of variables pays


class Factor(NamedTuple):
    """R or S by its eigenvalues, made positive with the largest 1, and its eigenvectors."""

    values: Tensor
    vectors: Tensor

    def power(self, exponent: float) -> Tensor:
        return (self.vectors * self.values[:, None] ** exponent) @ self.vectors.mT


def _factor(matrix: Tensor) -> Factor:
    values, vectors = eigh(matrix)
    values = values.abs() + torch.finfo(values.dtype).tiny
    return Factor((values / values.amax(1, keepdim=True)).clamp_min(_LEAST_EIGENVALUE), vectors)


def grading(entries: Tensor) -> tuple[Factor, Factor] | None:
    """R and S of symmetrised forms `(P, m, n, m, n)`. I for a well-scaled form, and None if all are.

    Each in turn is the partial trace of the form whitened by the other, as in the flip-flop estimate of a
    matrix-normal distribution.
    """
    on_y = _factor(torch.einsum("pijil->pjl", entries))
    for _ in range(_SWEEPS):
        on_x = _factor(torch.einsum("pijkl,pjl->pik", entries, on_y.power(-1)))
        on_y = _factor(torch.einsum("pijkl,pik->pjl", entries, on_x.power(-1)))
    badly_scaled = (on_x.values.amin(1) * on_y.values.amin(1) < 1 / _BADLY_SCALED)[:, None]
    if not badly_scaled.any():
        return None
    on_x = Factor(on_x.values.where(badly_scaled, 1), on_x.vectors)
    on_y = Factor(on_y.values.where(badly_scaled, 1), on_y.vectors)
    return on_x, on_y
