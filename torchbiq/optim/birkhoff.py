"""Doubly stochastic matrices with positive entries, under Fisher's metric (Douik and Hassibi, 2019).

geoopt's formulas do not serve a line search. Its retraction stops Sinkhorn's iteration after a fixed count, which near
a face leaves the polytope, and its gradient is not the one that its metric defines.
"""

import math

import torch
from torch import Tensor

from torchbiq.geometry import Space
from torchbiq.optim.array_ops import on_tensors

_NEWTON_STEPS = 30  # of a balancing; a moderate step needs four, and one that needs more than these is rejected
_LARGEST_LOG_SCALING = 2  # in one Newton step: further out, the exponential is nothing like its tangent
_BALANCED_ROUNDINGS = 4  # for each entry of a sum
_OFF_POLYTOPE_ROUNDINGS = 16  # likewise; a start within them is left exactly as it is


def _column_shifts(x: Tensor, sums: Tensor) -> Tensor:
    """The β `(..., 1, n)` for which `x[i,j] (β[j] - (xβ)[i])` has these column sums. The rows of `x` sum to 1."""
    size = x.shape[-1]
    eye = torch.eye(size, dtype=x.dtype, device=x.device)
    # The matrix is the Laplacian of xᵀx. Its diagonal is summed from the other entries, which cancels nothing.
    links = (x.mT @ x) * (1 - eye)
    laplacian = torch.diag_embed(links.sum(-1)) - links
    ridge = size * torch.finfo(x.dtype).eps  # a constant β changes nothing, and near a face nor do others
    return torch.linalg.solve_ex(laplacian + ridge * eye, sums.mT).result.mT


def _tangent(x: Tensor, u: Tensor) -> Tensor:
    """The nearest matrix to `u`, in Fisher's metric, whose rows and columns sum to 0."""
    u = u - x * u.sum(-1, keepdim=True)
    shifts = _column_shifts(x, u.sum(-2, keepdim=True))
    return u - x * (shifts - x @ shifts.mT)


def _is_balanced(x: Tensor, roundings: int) -> Tensor:
    sums = torch.cat([x.sum(-1, keepdim=True), x.mT.sum(-1, keepdim=True)], -2)
    slack = roundings * x.shape[-1] * torch.finfo(x.dtype).eps
    return (sums - 1).abs().amax(-2, keepdim=True) <= slack


def _balance(logarithms: Tensor) -> Tensor:
    """The doubly stochastic scaling of `exp(logarithms)` by Newton's method, or NaN where that does not find it."""
    least = torch.finfo(logarithms.dtype).eps ** 2  # an entry that fell further would take too long to come back
    logarithms = logarithms.log_softmax(-1).log_softmax(-2)
    for _ in range(_NEWTON_STEPS):
        x = logarithms.softmax(-1).clamp_min(least)
        balanced = _is_balanced(x, _BALANCED_ROUNDINGS)
        if (balanced | x.isnan()).all():
            break
        shifts = _column_shifts(x, 1 - x.sum(-2, keepdim=True))
        damping = (shifts.abs().amax(-1, keepdim=True) / _LARGEST_LOG_SCALING).clamp_min(1)
        logarithms = torch.where(balanced, logarithms, logarithms + shifts / damping)
    return x.masked_fill(~balanced, math.nan)


class Birkhoff(Space):
    """The inside of the polytope of `size × size` matrices. On its boundary the gradient is NaN."""

    has_euclidean_metric = False
    needs_transport = True

    def __init__(self, size: int) -> None:
        self.size = size

    def _matrix(self, flat: Tensor) -> Tensor:
        return flat.unflatten(-1, (self.size, self.size))

    def projx(self, point: Tensor) -> Tensor:
        x = self._matrix(point)
        is_inside = (x > 0).all((-2, -1), keepdim=True)
        is_off = is_inside & ~_is_balanced(x, _OFF_POLYTOPE_ROUNDINGS)
        if not is_off.any():
            return point
        balanced = _balance(x.log())
        is_alone = point.shape[1] == 1  # in a batch, the other rows must go on
        if is_alone and (is_off & balanced.isnan()).any():
            raise ValueError("A start on BirkhoffPolytope is too far from doubly stochastic; start it elsewhere.")
        return torch.where(is_off, balanced, x).flatten(-2)

    @on_tensors
    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return _tangent(self._matrix(point), self._matrix(vector)).flatten(-2)

    @on_tensors
    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        inside = point.masked_fill(point <= 0, math.nan)
        # The second projection removes the first one's rounding, which is of the size of the Euclidean gradient.
        return self.project(point, self.project(point, self.size * inside * euclidean))

    @on_tensors
    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector / (self.size * point)

    @on_tensors
    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return _balance(self._matrix(point.log() + step / point)).flatten(-2)

    @on_tensors
    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        """Keep each entry's relative change, so that one which has shrunk is not swamped."""
        return self.project(target, vector * (target / point))
