"""Whether autograd's derivatives are those of the energy's own values.

They are not if a factor is detached, or computed under `no_grad`. Over a segment of a ray from the state, the stresses
at its ends must explain the change of the value, and the tangents that of the stress. Rounding spoils that over short
segments, and curvature over long ones. Only a wrong derivative spoils it by the same share at every length.
"""

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq.applications.elasticity import kinks
from torchbiq.applications.elasticity.derivatives import CHUNK, Derivatives, StackedEnergy, directions, size_of
from torchbiq.forms.floating_point import EPS

_LEAST_ERROR = 1e-8  # of a derivative, over its scale: differences show no less
_VALUE_ROUNDINGS = 16
_FIRST_STEP = 2.0**-14  # here the curvature of most energies, and the rounding of all, stay below that
_LADDER = tuple(2.0**power for power in range(-24, -5, 3))  # long enough in the end to part repeated eigenvalues
_SAME_SHARE = 0.05  # by which a misfit may differ between two segments, each eight times as long as the last
_SEGMENTS_IN_A_ROW = 3


def _misfits(behind: Derivatives, ahead: Derivatives, line: Tensor, length: Tensor | float) -> tuple[Tensor, Tensor]:
    """Of the value, `(..., 1)`, by Hermite's rule; and of the stress, `(..., d²)`, by the trapezoid rule."""
    slopes = ((ahead.stress + behind.stress) * line).flatten(-2).sum(-1, keepdim=True)
    bends = ((ahead.second - behind.second) * line).flatten(-2).sum(-1, keepdim=True)
    explained = length / 2 * slopes - length**2 / 12 * bends
    of_value = (ahead.value - behind.value)[..., None] - explained
    of_stress = (ahead.stress - behind.stress).flatten(-2) - length / 2 * (ahead.second + behind.second).flatten(-2)
    return of_value, of_stress


def plainly_agrees(energy: StackedEnergy, F: Tensor, at: Derivatives) -> Tensor:
    """Whether one segment bears out the derivatives `at` each state, `(N,)`."""
    (line,) = directions(F, 0, 1)
    ahead = energy.along(F + _FIRST_STEP * line, line)
    of_value, of_stress = _misfits(at._replace(second=kinks.times(at.second, line)), ahead, line, _FIRST_STEP)
    value_scale, stress_scale, _ = kinks.scales(at, size_of(F))
    value_agrees = largest_entry(of_value, 1) <= _VALUE_ROUNDINGS * EPS * value_scale
    return value_agrees & (largest_entry(of_stress, 1) <= _LEAST_ERROR * _FIRST_STEP * stress_scale)


def _persists(errors: Tensor, scale: Tensor) -> Tensor:
    """Whether `errors` `(segments, sides, N, entries)` are the same at some lengths, and no less at shorter ones."""
    sizes = errors.abs().amax(-1)
    is_as_the_last = errors.diff(dim=0).abs().amax(-1) <= _SAME_SHARE * sizes[1:]
    is_steady = is_as_the_last.unfold(0, _SEGMENTS_IN_A_ROW - 1, 1).all(-1)
    sizes = sizes[: len(is_steady)]
    # A far segment may lie in another of the energy's regimes.
    begins_at_state = sizes.nan_to_num(torch.inf).cummin(0).values >= sizes / 2
    return (is_steady & begins_at_state & (sizes > _LEAST_ERROR * scale)).flatten(0, 1).any(0)


def _disagrees(energy: StackedEnergy, F: Tensor) -> Tensor:
    (line,) = directions(F, 0, 1)
    rays = torch.stack([line, -line])
    steps = F.new_tensor(_LADDER)
    probes = kinks.probes(energy, F, rays, steps)
    behind = probes.rows(slice(-1))
    ahead = probes.rows(slice(1, None))
    lengths = steps.diff().view(-1, 1, 1, 1)
    of_value, of_stress = _misfits(behind, ahead, rays, lengths)

    stress_scale = (probes.stress.abs() + probes.second.abs()).nan_to_num(0, 0).amax((1, 3, 4))[0]
    value_scale = stress_scale * size_of(F)
    # At rest, a term that is detached whole has no stress to lack. Its value grows with the square of the step.
    areas = (steps**2).diff().view(-1, 1, 1, 1) / 2
    wrong_stress = _persists(of_value / lengths, value_scale + probes.value[0, 0].abs())
    return wrong_stress | _persists(of_value / areas, value_scale) | _persists(of_stress / lengths, stress_scale)


def disagrees(energy: StackedEnergy, F: Tensor) -> Tensor:
    """Whether the derivatives around each of the states `(N, d, d)` are clearly not those of the values, `(N,)`."""
    return torch.cat([_disagrees(energy, some) for some in F.split(CHUNK)])
