"""Derivatives along a space by central differences, for what autograd cannot give."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbiq.geometry import Space, norm

_STEP_POWER = 1 / 3  # of ε, over the size of the point: the rounding and the truncation of a difference are then alike


def derivative_along(space: Space, function: Callable[[Tensor], Tensor], point: Tensor, vector: Tensor) -> Tensor:
    """That of a `function` of points, along each row's tangent `vector`."""
    size = norm(point)
    length = norm(vector)
    multiple = torch.finfo(point.dtype).eps ** _STEP_POWER * size.masked_fill(size == 0, 1) / length
    multiple = multiple.masked_fill(length == 0, 1)
    ahead = function(space.retract(point, multiple * vector))
    behind = function(space.retract(point, -multiple * vector))
    return (ahead - behind) / (2 * multiple)
