"""The gradient and the Hessian of a factored form, from its factors."""

import torch
from torch import Tensor

from torchbiq._linalg import eigvalsh
from torchbiq.forms.floating_point import divisor
from torchbiq.forms.kernel import BiquadraticKernel

# While the weights are within this factor of 1, the factors that count and all their products fit in float32.
_MODERATE_WEIGHT = 2.0**60


def times_y(factors: Tensor, y: Tensor) -> Tensor:
    """`F[t] y` for factors `(P, T, m, n)` and vectors `(P, S, n)`, as `(P, S, T, m)`. It is one pass over them."""
    return (y @ factors.flatten(1, 2).mT).unflatten(2, factors.shape[1:3])


def times_x(factors: Tensor, x: Tensor) -> Tensor:
    """`xᵀ F[t]` for factors `(P, T, m, n)` and vectors `(P, S, m)`, as `(P, S, T, n)`. It is one pass over them."""
    return (x[:, None] @ factors).transpose(1, 2)


class FactoredKernel(BiquadraticKernel):
    """Applies the factors themselves, so the `(mn)²` array is never built.

    The *score* of factor t at a point is `xᵀ F[t] y`, and f is the weighted sum of the squared scores.
    """

    _batched = ("factors", "weights")

    def __init__(self, factors: Tensor, weights: Tensor, scale: Tensor) -> None:
        _, count, m, n = factors.shape
        self.sizes = (m, n)
        self.workspace = 3 * count * max(m, n)
        self.unit = divisor(scale)
        self.shift = torch.zeros_like(scale)

        roots = weights.abs().sqrt() / self.unit.sqrt()[:, None]
        sizes = roots.square()
        if ((sizes < _MODERATE_WEIGHT) & (sizes > 1 / _MODERATE_WEIGHT)).all():
            self.factors = factors.contiguous()  # shared with the form, since a copy would cost several passes
            self.weights = weights / self.unit[:, None]
        else:
            self.factors = (factors * roots[..., None, None]).contiguous()
            self.weights = weights.sign()

    def _weighted_scores(self, projections: Tensor, vector: Tensor) -> Tensor:
        """`(P, S, 1, T)`, from the factors times one vector, `(P, S, T, size)`, and the other, `(P, size, S)`."""
        return self.weights[:, None, None] * (vector.mT[:, :, None] @ projections.mT)

    def _polarised(self, first: Tensor, second: Tensor, vector: Tensor) -> Tensor:
        """The symmetric part of `firstᵀ diag(weights) second`, times `vector`."""
        image = self._weighted_scores(second, vector) @ first
        if second is not first:
            image = (image + self._weighted_scores(first, vector) @ second) / 2
        return image[:, :, 0].mT

    def along_x(self, x: Tensor, y: Tensor, y2: Tensor) -> Tensor:
        first = times_y(self.factors, y.mT)
        second = first if y2 is y else times_y(self.factors, y2.mT)
        return self._polarised(first, second, x)

    def along_y(self, y: Tensor, x: Tensor, x2: Tensor) -> Tensor:
        first = times_x(self.factors, x.mT)
        second = first if x2 is x else times_x(self.factors, x2.mT)
        return self._polarised(first, second, y)

    def _summed_by_scores(self, outer: Tensor) -> Tensor:
        """`Σ weights[t] score[t] F[t]`, `(P, S, mn)`, at the points whose `x yᵀ` are `outer`, of the same shape."""
        rows = self.factors.flatten(2)
        return (self.weights[:, None] * (outer @ rows.mT)) @ rows

    def _gradient_by_rows(self, point: Tensor) -> Tensor:
        x, y = point.split(self.sizes, -1)
        outer = (x[..., :, None] * y[..., None, :]).flatten(2)
        summed = self._summed_by_scores(outer).unflatten(-1, self.sizes)
        return torch.cat([y[:, :, None] @ summed.mT, x[:, :, None] @ summed], -1)[:, :, 0]

    def gradient(self, point: Tensor) -> Tensor:
        # Products with whole factors, as long rows, run up to three times as fast as the projections.
        if self.factors.shape[1] >= min(self.sizes):
            return self._gradient_by_rows(point)
        return super().gradient(point)  # here the projections are smaller than one m × n array

    def _gram(self, projections: Tensor) -> Tensor:
        return projections.mT @ (self.weights[:, None, :, None] * projections)

    def quadratic(self, x: Tensor, y: Tensor, side: int) -> Tensor:
        if side == 0:
            return self._gram(times_y(self.factors, y.mT))
        return self._gram(times_x(self.factors, x.mT))

    def blocks(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left = times_y(self.factors, y.mT)
        right = times_x(self.factors, x.mT)
        weighted_left = self.weights[:, None, :, None] * left
        # The mixed block has a term from the two projections, and one from the factors summed by their scores.
        summed = self._weighted_scores(left, x)[:, :, 0] @ self.factors.flatten(2)
        mixed = weighted_left.mT @ right + summed.unflatten(-1, self.sizes)
        return weighted_left.mT @ left, mixed, self._gram(right)

    def ceiling(self) -> Tensor:
        rows = self.factors.flatten(2) * self.weights.clamp_min(0).sqrt()[..., None]
        gram = rows @ rows.mT if rows.shape[1] <= rows.shape[2] else rows.mT @ rows
        return eigvalsh(gram)[:, -1]
