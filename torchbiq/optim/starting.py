"""Where a run begins: at the caller's point, or as near to it as it can."""

import math

import torch
from torch import Tensor

from torchbiq._random import generator
from torchbiq.geometry import Space
from torchbiq.optim.loop import Objective

# Of ε, for a step aside, over the size of the point. `eigh`'s gradient errs by ε over the gap that it opens.
_ASIDE_POWER = 1 / 3


def _is_finite(tensor: Tensor) -> Tensor:
    return tensor.isfinite().all(-1, keepdim=True)


def _aside(space: Space, point: Tensor) -> Tensor:
    """A short tangent in no special direction. It is drawn alike for all rows, and leans to one side of 0."""
    pattern = 1 + torch.rand(point.shape[-1], generator=generator(0), dtype=torch.float64, device="cpu").to(point)
    size = point.abs().amax(-1, keepdim=True)
    tangent = space.egrad2rgrad(point, pattern.expand_as(point))
    length = torch.finfo(point.dtype).eps ** _ASIDE_POWER * size.masked_fill(size == 0, 1)
    return tangent * (length / tangent.abs().amax(-1, keepdim=True))


def first_evaluation(space: Space, objective: Objective, start: Tensor, stay: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The point to begin at, with its value and its Euclidean gradient.

    A start is projected on its manifold. One that cannot be stays as it is, with the value NaN. Where the value is
    finite and the gradient is not, as through `eigh` at the identity, a point just beside it is tried, unless `stay`.
    """
    point = space.projx(start)
    if point is start:
        value, euclidean = objective(start)
    else:
        is_inside = _is_finite(point)
        point = torch.where(is_inside, point, start)
        value, euclidean = objective(point)
        value = value.masked_fill(~is_inside, math.nan)

    for side in (1, -1):
        lacks_gradient = value.isfinite() & ~_is_finite(euclidean)
        if stay or not lacks_gradient.any():
            break
        beside = torch.where(lacks_gradient, space.retract(point, side * _aside(space, point)), point)
        value_beside, euclidean_beside = objective(beside)
        helps = lacks_gradient & value_beside.isfinite() & _is_finite(euclidean_beside)
        point = torch.where(helps, beside, point)
        value = torch.where(helps, value_beside, value)
        euclidean = torch.where(helps, euclidean_beside, euclidean)
    return point, value, euclidean
