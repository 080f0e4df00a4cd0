"""The gradient and the Hessian of a factored form, from its factors."""

import torch
from torch import Tensor

from torchbiq._linalg import eigvalsh
from torchbiq.forms.base import BiquadraticKernel, divisor


class FactoredKernel(BiquadraticKernel):
    """Applies the factors themselves, so the `(mn)²` array is never built."""

    _batched = ("factors", "signs")

    def __init__(self, factors: Tensor, weights: Tensor, scale: Tensor) -> None:
        _, count, m, n = factors.shape
        self.sizes = (m, n)
        self.workspace = 3 * count * max(m, n)
        self.unit, self.shift = divisor(scale), torch.zeros_like(scale)
        self.factors = factors * (weights.abs().sqrt() / self.unit.sqrt()[:, None])[..., None, None]
        self.signs = weights.sign()[..., None, None]

    def _times_y(self, y: Tensor) -> Tensor:
        return (self.factors.flatten(1, 2) @ y).unflatten(1, self.factors.shape[1:3])

    def _times_x(self, x: Tensor) -> Tensor:
        return self.factors.mT @ x[:, None]

    def _weighted(self, rows: Tensor, vector: Tensor) -> Tensor:
        return self.signs * (rows * vector[:, None]).sum(2, keepdim=True)

    def _polarised(self, first: Tensor, second: Tensor | None, vector: Tensor) -> Tensor:
        if second is None:
            return (first * self._weighted(first, vector)).sum(1)
        return (first * self._weighted(second, vector) + second * self._weighted(first, vector)).sum(1) / 2

    def along_x(self, x: Tensor, y: Tensor, y2: Tensor) -> Tensor:
        return self._polarised(self._times_y(y), None if y2 is y else self._times_y(y2), x)

    def along_y(self, y: Tensor, x: Tensor, x2: Tensor) -> Tensor:
        return self._polarised(self._times_x(x), None if x2 is x else self._times_x(x2), y)

    def blocks(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left, right = self._times_y(y), self._times_x(x)
        own = self._weighted(left, x)[:, :, 0].mT @ self.factors.flatten(2)
        left, right, signs = left.movedim(-1, 1), right.movedim(-1, 1), self.signs.movedim(-1, 1)
        mixed = left.mT @ (signs * right) + own.unflatten(-1, self.sizes)
        return left.mT @ (signs * left), mixed, right.mT @ (signs * right)

    def ceiling(self) -> Tensor:
        rows = (self.factors * (self.signs > 0)).flatten(2)
        gram = rows @ rows.mT if rows.shape[1] <= rows.shape[2] else rows.mT @ rows
        return eigvalsh(gram)[:, -1]
