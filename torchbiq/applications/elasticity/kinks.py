"""Whether the derivatives that autograd gives at a state are the limits of those around it.

Autograd gives `relu`, `abs`, `where` and their like a fixed derivative at 0, so an energy that sits exactly there can
get any tangent. No list of such operations would be complete. So the energy is probed along lines through the state,
with products of the tangent and the line, which cost far less than tangents.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq.applications.elasticity.derivatives import CHUNK, Derivatives, StackedEnergy, directions, size_of

#: The most that a tangent may be off, as a fraction of its largest entry.
TOLERANCE = 2e-10

# A quantity such as `I₁ - 3` grows with the square of the step, which must show beside rounding.
_SHORTEST_VISIBLE_STEP = 2.0**-23
_VISIBLE_STEPS = (8 * _SHORTEST_VISIBLE_STEP, _SHORTEST_VISIBLE_STEP)
_TINY_STEPS = (2.0**-41, 2.0**-44)  # a kink that is nearer than these is at the state, to rounding

# The step ahead over the step behind. No derivative that autograd picks at a kink mixes its sides in this ratio.
_LOPSIDED = 1.7
_LINES = 10  # at a suspect state, since a kink may part directions into sectors that two lines do not tell apart
_DECAY = 0.9  # what must be left of a deviation at an eighth of the step, at most; `|t|^2.05` leaves that
_NOISE_SPREAD = 10  # a deviation within this many times the scatter among the probes is the energy's own rounding
_MOST_NOISE = 1e-6


class Continuity(NamedTuple):
    """Masks `(N,)`. Where only the second holds, a kink lies very near the state, or rounding hides one at it."""

    at_visible_steps: Tensor
    at_tiny_steps: Tensor


def scales(at: Derivatives, size: Tensor) -> Tensor:
    """What an error of the value, the stress and the tangent is large or small beside, `(3, N)`."""
    of_tangent = largest_entry(at.second, 4)
    of_stress = largest_entry(at.stress, 2) + of_tangent * size
    of_value = at.value.abs() + of_stress * size
    return torch.stack([of_value, of_stress, of_tangent])


def probes(energy: StackedEnergy, F: Tensor, lines: Tensor, steps: Tensor) -> Derivatives:
    """At each of the steps along each line. The fields lead with `(steps, lines, N)`."""
    points = F + steps.view(-1, 1, 1, 1, 1) * lines
    found = energy.along(points.flatten(0, 2), lines.expand_as(points).flatten(0, 2))
    return Derivatives(*(field.unflatten(0, points.shape[:3]) for field in found))


def times(tangents: Tensor, lines: Tensor) -> Tensor:
    return torch.einsum("nijkl,...nkl->...nij", tangents, lines)


def _misfit(energy: StackedEnergy, F: Tensor, at: Derivatives, step: float) -> Tensor:
    """What two probes, and the state between them, lack of lying on one smooth curve: `(N, 1 + 2 d²)`, relative.

    For a smooth energy it falls at least with the square of the step. A kink keeps it the same.
    """
    line = directions(F, 0, 1)
    found = probes(energy, F, line, F.new_tensor([-step, _LOPSIDED * step]))
    behind, ahead = (Derivatives(*(field[side, 0] for field in found)) for side in (0, 1))
    half_length = (1 + _LOPSIDED) * step / 2

    # The trapezoid rule, for the value and for the stress; and linear interpolation for the tangent.
    of_value = ahead.value - behind.value - half_length * ((ahead.stress + behind.stress) * line[0]).sum((1, 2))
    of_stress = ahead.stress - behind.stress - half_length * (ahead.second + behind.second)
    of_tangent = (_LOPSIDED * behind.second + ahead.second) / (1 + _LOPSIDED) - times(at.second, line[0])

    size = size_of(F)
    misfits = (of_value[:, None], of_stress.flatten(1), of_tangent.flatten(1) / size[:, None])
    tiny = torch.finfo(F.dtype).tiny
    return torch.cat(
        [misfit / (scale[:, None] + tiny) for misfit, scale in zip(misfits, scales(at, size), strict=True)], 1
    )


def _suspects(energy: StackedEnergy, F: Tensor, at: Derivatives) -> Tensor:
    """The rows that are not plainly smooth."""
    misfit = _misfit(energy, F, at, _SHORTEST_VISIBLE_STEP)
    rows = (~(largest_entry(misfit, 1) <= TOLERANCE)).nonzero()[:, 0]
    if len(rows) == 0:
        return rows
    # A stiff energy curves enough to show. Richardson's extrapolation takes that out, and leaves a kink in.
    wider = _misfit(energy, F[rows], at.rows(rows), 2 * _SHORTEST_VISIBLE_STEP)
    return rows[~(largest_entry(misfit[rows] - wider / 4, 1) <= TOLERANCE)]


def _converges(
    energy: StackedEnergy, F: Tensor, at: Derivatives, steps: tuple[float, float], sides_apart: bool
) -> Tensor:
    """Whether value, stress and tangent approach those at each state along every line, between two steps, `(N,)`.

    The mean of a line's two sides has no term that is linear in the step, which could hide a small jump.
    """
    lines = directions(F, 0, _LINES)
    longer, shorter = steps
    found = probes(energy, F, lines, F.new_tensor([longer, -longer, shorter, -shorter]))
    size = size_of(F)
    deviations = (
        (found.value - at.value)[..., None],
        (found.stress - at.stress).flatten(3),
        (found.second - times(at.second, lines)).flatten(3) / size[:, None],
    )
    converges = torch.ones_like(size, dtype=torch.bool)
    for deviation, scale in zip(deviations, scales(at, size), strict=True):
        far, near = deviation.chunk(2)
        if not sides_apart:
            far = far.mean(0, keepdim=True)
            near = near.mean(0, keepdim=True)
        far_size, near_size, scatter = (part.abs().amax((0, 1, 3)) for part in (far, near, far - near))
        is_noise = (near_size <= _NOISE_SPREAD * scatter) & (near_size <= _MOST_NOISE * scale)
        converges &= (near_size <= TOLERANCE * scale) | (near_size <= _DECAY * far_size) | is_noise
    return converges


def is_limit(energy: StackedEnergy, F: Tensor, at: Derivatives) -> Tensor:
    """Whether the derivatives around the states `(N, d, d)` tend to these, as far as visible steps show."""
    return _converges(energy, F, at, _VISIBLE_STEPS, sides_apart=False)


def continuity(energy: StackedEnergy, F: Tensor, at: Derivatives) -> Continuity:
    """How far autograd's derivatives `at` the states `(N, d, d)` are borne out by those around them."""
    is_finite = at.is_finite()
    found = Continuity(is_finite.clone(), is_finite.clone())
    for start in range(0, len(F), CHUNK):
        part = slice(start, start + CHUNK)
        rows = start + _suspects(energy, F[part], at.rows(part))
        rows = rows[is_finite[rows]]
        if len(rows):
            found.at_visible_steps[rows] = False
            found.at_tiny_steps[rows] = _converges(energy, F[rows], at.rows(rows), _TINY_STEPS, sides_apart=True)
            rows = rows[found.at_tiny_steps[rows]]
        if len(rows):
            found.at_visible_steps[rows] = is_limit(energy, F[rows], at.rows(rows))
    return found
