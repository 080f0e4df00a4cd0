"""The tangents on the sides of a kink, such as that between a slack and a taut fibre.

The limit of the tangent is taken along many rays from the state, each with a twin close beside it. The state has sides
if the energy and its stress have one limit along them all, the stress is continuous between them, and most rays have
the tangent of their twin. Where the limit turns with the ray, as that of `tr E ‖dev E‖` does, there are no sides to
choose from.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq.applications.elasticity import kinks
from torchbiq.applications.elasticity.derivatives import Derivatives, StackedEnergy, directions, size_of
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms.floating_point import EPS

_LINES = 12  # each gives two rays. The first stretches every fibre, so its opposite leaves them all slack
_TWIN_ANGLE = 2.0**-5  # a twin then seldom lies across a kink, and shows a limit that turns
_MOST_RAYS = 0.75  # a few may graze the kink, and cross it within their steps
_STEPS = (2.0**-14, 2.0**-17, 2.0**-20)  # in turn: a stiff fibre needs short ones
_STEPS_THAT_PART = (2.0**-12, 2.0**-9, 2.0**-15, 2.0**-20)  # repeated eigenvalues
_DECOMPOSITION_LENIENCY = 500  # eigenvectors lose the square of the gap, which leaves a one-sided limit seven digits
_ERROR_MARGIN = 4  # on an estimate of an error
_ROUNDINGS = 512
_CROSSING_POINTS = 32  # between two rays: a jump of the stress is about this many times what a kink explains
_STATES_AT_ONCE = 64  # each has 240 tangents
# At the steps 1 to 5: the cubic through the first four, at 0; and the fourth difference, which is its error.
_CUBIC = (4, -6, 4, -1, 0)
_FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)

#: Takes tangents `(..., d, d, d, d)` to a number for each, the least for the softest.
Margin = Callable[[Tensor], Tensor]


class Side(NamedTuple):
    """The softest at each state."""

    entries: Tensor
    error: Tensor  # over its largest entry; infinite where there are no sides
    step: Tensor  # (N, d, d): the first along its ray


def smallest_eigenvalue(tangents: Tensor) -> Tensor:
    return m_eig(tangents).value


def _sampled(energy: StackedEnergy, F: Tensor, steps: Tensor) -> Derivatives:
    """At multiples of the `steps`, `(..., N, d, d)`, along a new first axis."""
    points = torch.stack([F + multiple * steps for multiple in range(1, len(_CUBIC) + 1)])
    found = energy.tangents(points.flatten(0, -3))
    return Derivatives(*(field.unflatten(0, points.shape[:-2]) for field in found))


def _combined(samples: Tensor, weights: tuple[int, ...]) -> Tensor:
    return torch.tensordot(samples.new_tensor(weights), samples, 1)


def one_sided(energy: StackedEnergy, F: Tensor, step: Tensor) -> Tensor:
    """The limits of the tangents along each state's `step`, unchecked and differentiable."""
    return _combined(_sampled(energy, F, step).second, _CUBIC)


def _rays(F: Tensor) -> Tensor:
    """`(rays, N, d, d)`, with the twins in the second half."""
    # Applied after F, a tensile strain lengthens every fibre.
    lines, aside = directions(F.mT, 0, 2 * _LINES).mT.chunk(2)
    rays = torch.cat([lines, -lines])
    return torch.cat([rays, rays + _TWIN_ANGLE * torch.cat([aside, aside])])


def _softest(tangents: Tensor, is_valid: Tensor, slack: Tensor, margin: Margin) -> Tensor:
    """Which of the `tangents`, `(rays, N, d, d, d, d)`. Of margins within the `slack`, that with the least trace."""
    margins = torch.full_like(is_valid, math.inf, dtype=tangents.dtype)
    if is_valid.any():
        margins[is_valid] = margin(tangents[is_valid])
    ties = is_valid & (margins <= margins.amin(0) + slack)
    return torch.einsum("rnijij->rn", tangents).masked_fill(~ties, math.inf).argmin(0)


def _jumps(
    limit: Derivatives, error: Derivatives, chosen: tuple[Tensor, Tensor], values: Tensor, scales: Tensor
) -> Tensor:
    """The rays along which the energy or its stress has another limit. That is an infinite stiffness."""
    value_scale, stress_scale, _ = scales
    value_slack = _ERROR_MARGIN * error.value + _ROUNDINGS * EPS * value_scale
    stress_error = largest_entry(error.stress + error.stress[chosen], 2)
    stress_slack = _ERROR_MARGIN * stress_error + kinks.TOLERANCE * stress_scale
    stress_jumps = largest_entry(limit.stress - limit.stress[chosen], 2) > stress_slack
    return stress_jumps | ((limit.value - values).abs() > value_slack)


def _jumps_between(energy: StackedEnergy, F: Tensor, steps: Tensor, scales: Tensor, tolerance: float) -> Tensor:
    """Whether the stress jumps on the way from one ray to another, as that of `max(a², b²)` does, `(N,)`.

    Across a kink of the tangent alone, the stress changes by a mean of what the tangents at both ends say.
    """
    first = steps[:_LINES]
    move = (-first.roll(1, 0) - first) / _CROSSING_POINTS
    points = torch.stack([F + first + count * move for count in range(_CROSSING_POINTS + 1)])
    found = energy.along(points.flatten(0, 2), move.expand_as(points).flatten(0, 2))
    stress, change = (field.reshape(points.shape) for field in (found.stress, found.second))
    misfit = largest_entry(stress.diff(dim=0) - (change[1:] + change[:-1]) / 2, 2)
    _, stress_scale, tangent_scale = scales
    noise = _ROUNDINGS * EPS * stress_scale + tolerance * tangent_scale * largest_entry(first, 2)
    rise = change.diff(dim=0)
    kink = largest_entry(rise - rise.sort(0).values[_CROSSING_POINTS // 2], 2)  # less a smooth term's steady share
    return (misfit > _ERROR_MARGIN * kink + noise).flatten(0, 1).any(0)


def _at_step(energy: StackedEnergy, F: Tensor, values: Tensor, steps: Tensor, tolerance: float, margin: Margin) -> Side:
    samples = _sampled(energy, F, steps)
    limit = Derivatives(*(_combined(field, _CUBIC) for field in samples))
    error = Derivatives(*(_combined(field, _FOURTH_DIFFERENCE).abs() for field in samples))
    scales = kinks.scales(limit, size_of(F)).nan_to_num(0, 0).amax(1)
    scale = scales[-1]
    tangent_error = largest_entry(error.second, 4)
    is_valid = tangent_error <= tolerance * scale

    own, twin = limit.second.chunk(2)
    allowed = _ERROR_MARGIN * sum(tangent_error.chunk(2)) + kinks.TOLERANCE * scale
    is_as_twin = torch.logical_and(*is_valid.chunk(2)) & (largest_entry(own - twin, 4) <= allowed)
    has_sides = is_as_twin.to(F).mean(0) >= _MOST_RAYS
    is_valid &= has_sides

    # An eigenvalue errs by no more than the sum of the errors in one row of the unfolding.
    slack = F[0].numel() * tangent_error.masked_fill(~is_valid, 0).amax(0) + _ROUNDINGS * EPS * scale
    chosen = (_softest(limit.second, is_valid, slack, margin), torch.arange(len(F), device=F.device))
    has_sides &= ~(is_valid & _jumps(limit, error, chosen, values, scales)).any(0)
    differs = largest_entry(limit.second - limit.second[chosen], 4) > slack + kinks.TOLERANCE * scale
    has_sides &= (is_valid & differs).any(0) & ~_jumps_between(energy, F, steps, scales, tolerance)
    relative_error = (tangent_error[chosen] / scale).nan_to_num(0)
    return Side(limit.second[chosen], relative_error.masked_fill(~has_sides, math.inf), steps[chosen])


def softest_side(energy: StackedEnergy, F: Tensor, values: Tensor, decomposes: bool, margin: Margin) -> Side:
    """At states `(N, d, d)` on a kink, whose energies are `values`."""
    # A body at rest has one state many times.
    distinct, places = F.unique(dim=0, return_inverse=True)
    values = values.new_zeros(len(distinct)).index_copy(0, places, values)
    entries = F.new_zeros(distinct.shape + F.shape[1:])
    best = Side(entries, torch.full_like(values, math.inf), torch.zeros_like(distinct))
    tolerance = kinks.TOLERANCE * (_DECOMPOSITION_LENIENCY if decomposes else 1)
    for step in _STEPS_THAT_PART if decomposes else _STEPS:
        for rows in filter(len, best.error.isinf().nonzero()[:, 0].split(_STATES_AT_ONCE)):
            found = _at_step(energy, distinct[rows], values[rows], step * _rays(distinct[rows]), tolerance, margin)
            for field, new in zip(best, found, strict=True):
                field[rows] = new
    return Side(*(field[places] for field in best))
