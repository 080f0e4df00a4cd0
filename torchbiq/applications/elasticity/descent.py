"""Newton's method on the unit sphere in three dimensions, for functions that are scaled to round at about ε.

Batches run along the last axis, so that each operation is one pass over contiguous numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._tuning import tuning
from torchbiq.forms.floating_point import EPS

_CONVERGED = tuning.SEXTIC_CONVERGED_ROUNDINGS * EPS
_NO_CLIMB = tuning.SEXTIC_CLIMB_ROUNDINGS * EPS
_LEAST_CURVATURE = tuning.SEXTIC_FLAT_ROUNDINGS * EPS
_COMPACT_AT = 4  # finished runs are moved out once they are one in this many


class Expansion(NamedTuple):
    """A function to second order in the coordinates of `frame(point)`. Each field is `(S,)`."""

    value: Tensor
    slope_u: Tensor
    slope_v: Tensor
    curvature_uu: Tensor
    curvature_uv: Tensor
    curvature_vv: Tensor


class Minima(NamedTuple):
    value: Tensor  # (S,)
    point: Tensor  # (3, S)
    converged: Tensor  # (S,)


#: Takes the data of S functions, `(S, ...)`, and a point with its frame, each `(3, S)`.
Expand = Callable[[Tensor, Tensor, Tensor, Tensor], Expansion]


def frame(point: Tensor) -> tuple[Tensor, Tensor]:
    """Two orthonormal tangents `(3, S)`."""
    x, y, z = point * torch.ones_like(point[2]).copysign(point[2])
    shared = -x * y / (1 + z)
    first = torch.stack([1 - x * x / (1 + z), shared, -x])
    second = torch.stack([shared, 1 - y * y / (1 + z), -y])
    return first, second


def _newton_step(expand: Expand, data: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value, a step `(3, S)` that descends, and the decrease that it predicts."""
    u, v = frame(point)
    value, slope_u, slope_v, a, b, c = expand(data, point, u, v)
    lowest = (a + c) / 2 - ((a - c).square() / 4 + b * b).sqrt()
    slope = (slope_u * slope_u + slope_v * slope_v).sqrt()

    # Damping by the slope keeps a step short where the curvature does not.
    damping = torch.where(lowest > tuning.SEXTIC_UNDAMPED_SLOPES * slope, 0, slope)
    shift = (-2 * lowest).clamp_min(0) + damping + _LEAST_CURVATURE
    a = a + shift
    c = c + shift
    step_u = (b * slope_v - c * slope_u) / (a * c - b * b)
    step_v = (b * slope_u - a * slope_v) / (a * c - b * b)
    return value, step_u * u + step_v * v, -(slope_u * step_u + slope_v * step_v)


def descend(expand: Expand, data: Tensor, point: Tensor) -> Minima:
    """From each of the points `(3, S)`. A step that climbs is tried again shorter."""
    value, step, decrease = _newton_step(expand, data, point)
    found = Minima(value.clone(), point.clone(), torch.zeros_like(value, dtype=torch.bool))
    rows = torch.arange(len(value), device=value.device)
    radius = torch.full_like(value, tuning.SEXTIC_MAX_STEP)
    for _ in range(tuning.SEXTIC_ITERATIONS):
        length = step.square().sum(0).sqrt()
        trial = point + step * (radius / length).clamp(max=1)
        trial = trial / trial.square().sum(0).sqrt()
        done = decrease <= _CONVERGED
        if _COMPACT_AT * int(done.sum()) > len(rows):
            found.value[rows] = value
            found.point[:, rows] = torch.where(done & (length < tuning.SEXTIC_LAST_STEP), trial, point)
            found.converged[rows] = done
            going = (~done).nonzero()[:, 0]
            if len(going) == 0:
                return found
            rows, data, value, decrease, radius, length = (
                t[going] for t in (rows, data, value, decrease, radius, length)
            )
            point, step, trial = (t[:, going] for t in (point, step, trial))

        new_value, new_step, new_decrease = _newton_step(expand, data, trial)
        taken = new_value <= value + _NO_CLIMB
        point = torch.where(taken, trial, point)
        value = torch.where(taken, new_value, value)
        step = torch.where(taken, new_step, step)
        decrease = torch.where(taken, new_decrease, decrease)
        radius = torch.where(taken, (2 * radius).clamp(max=tuning.SEXTIC_MAX_STEP), length.minimum(radius) / 4)
    found.value[rows] = value
    found.point[:, rows] = point
    found.converged[rows] = decrease <= _CONVERGED
    return found
