"""Random complex diagonal tensors. They have the generic number of eigenvectors, all in closed form."""

import cmath
import itertools
import math
from typing import Protocol

import torch
from torch import Tensor

from torchbiq._random import normal


class StartSystem(Protocol):
    def hessian(self, point: Tensor) -> Tensor:
        """As `Kernel.hessian`, at complex points."""

    def solutions(self) -> Tensor:
        """Every eigenvector up to scale, `(N, d)`."""


def z_count(n: int, order: int) -> int:
    """The complex eigenvectors of a generic symmetric tensor, up to scale."""
    if order == 2:
        return n
    return ((order - 1) ** n - 1) // (order - 2)


def m_count(m: int, n: int) -> int:
    """The complex M-eigenpairs of a generic biquadratic tensor, up to scale."""
    support_sizes = range(1, min(m, n) + 1)
    return sum(4 ** (p - 1) * math.comb(m, p) * math.comb(n, p) for p in support_sizes)


def _phases(shape: tuple[int, ...], source: torch.Generator, like: Tensor) -> Tensor:
    return normal(shape, source, like.new_zeros((), dtype=torch.complex128)).sgn()


def _branches(size: int, roots: int, like: Tensor) -> Tensor:
    """All vectors of `roots`-th roots of unity whose first entry is 1, `(roots^(size-1), size)`."""
    unity = [cmath.exp(2j * math.pi * k / roots) for k in range(roots)]
    return like.new_tensor([(1, *rest) for rest in itertools.product(unity, repeat=size - 1)])


def _supports(n: int, size: int, like: Tensor) -> Tensor:
    return torch.tensor(list(itertools.combinations(range(n), size)), device=like.device)


def _spread(entries: Tensor, supports: Tensor, n: int) -> Tensor:
    """Vectors `(..., n)` with `entries` at `supports` and zeros elsewhere."""
    return entries.new_zeros(*entries.shape[:-1], n).scatter(-1, supports.expand(entries.shape), entries)


class DiagonalSymmetric:
    """`Σ a[i] x[i]ᵈ` for `d >= 3`. On the support of an eigenvector, `a[i] x[i]ᵈ⁻²` is constant."""

    def __init__(self, n: int, order: int, source: torch.Generator, like: Tensor) -> None:
        self.order = order
        self.weights = _phases((n,), source, like)

    def hessian(self, point: Tensor) -> Tensor:
        powers = math.prod([point] * (self.order - 2), start=(self.order - 1) * self.weights)
        return torch.diag_embed(powers)

    def solutions(self) -> Tensor:
        n = len(self.weights)
        roots = self.weights ** (-1 / (self.order - 2))
        found = []
        for size in range(1, n + 1):
            supports = _supports(n, size, roots)[:, None]
            found.append(_spread(roots[supports] * _branches(size, self.order - 2, roots), supports, n).flatten(0, 1))
        return torch.cat(found)


class DiagonalBiquadratic:
    """`Σ D[i,j] x[i]² y[j]²`. On supports of equal size, `D y² ∝ 1` and `Dᵀ x² ∝ 1` (Qi-Cui Prop. 3.4)."""

    def __init__(self, m: int, n: int, source: torch.Generator, like: Tensor) -> None:
        self.weights = _phases((m, n), source, like)

    def hessian(self, point: Tensor) -> Tensor:
        x, y = point.split(self.weights.shape, -1)
        mixed = 2 * x[..., :, None] * self.weights * y[..., None, :]
        xx = torch.diag_embed((y * y) @ self.weights.T)
        yy = torch.diag_embed((x * x) @ self.weights)
        return torch.cat([torch.cat([xx, mixed], -1), torch.cat([mixed.mT, yy], -1)], -2)

    def solutions(self) -> Tensor:
        m, n = self.weights.shape
        found = []
        for size in range(1, min(m, n) + 1):
            rows = _supports(m, size, self.weights)[:, None]
            columns = _supports(n, size, self.weights)[None]
            inverse = torch.linalg.inv(self.weights[rows[..., None], columns[..., None, :]])
            signs = _branches(size, 2, self.weights)
            x_entries = inverse.sum(-2).sqrt()[:, :, None] * signs
            y_entries = inverse.sum(-1).sqrt()[:, :, None] * signs
            # The axes are the support of x, that of y, the signs of x and those of y.
            x = _spread(x_entries, rows[:, :, None], m)[:, :, :, None]
            y = _spread(y_entries, columns[:, :, None], n)[:, :, None]
            shape = (*inverse.shape[:2], len(signs), len(signs), -1)
            found.append(torch.cat([x.expand(shape), y.expand(shape)], -1).flatten(0, 3))
        return torch.cat(found)
