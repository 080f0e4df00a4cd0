"""The tangent at a state as the limit of those around it, where autograd's own is wrong or NaN.

Tangents are taken on both sides of the state along two lines. On a line, the part that is even in the step tends to the
limit, and the odd part to half the jump. There is a tangent only if nothing jumps, and both lines agree.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq.applications.elasticity import kinks
from torchbiq.applications.elasticity.derivatives import Derivatives, StackedEnergy, directions, size_of
from torchbiq.forms.floating_point import EPS

_VALUE_ROUNDINGS = 512  # epsilons by which the lines may miss the energy at the state
_JUMP_ALLOWANCE = 8  # the jump is found to one order less than the limit, and with more rounding
_SLOWEST_DECAY = 0.95  # of a power of the step when that is halved; a slower one is taken for a jump

#: Takes samples `(4, lines, N, ...)` at four steps to their limit at the step 0.
Limit = Callable[[Tensor], Tensor]


def _without_powers(powers: tuple[int, int, int], samples: Tensor) -> Tensor:
    """The constant of the polynomial with these powers through samples at the steps 1, 2, 3 and 4."""
    nodes = torch.arange(1, 5, dtype=samples.dtype, device=samples.device)
    vandermonde = nodes[:, None] ** nodes.new_tensor([0, *powers])
    return torch.tensordot(torch.linalg.inv(vandermonde)[0], samples, 1)


def _without_any_power(samples: Tensor) -> Tensor:
    """The constant of `c + a t + b t^p` through samples at the steps 1, 2, 4 and 8, by Aitken's method."""
    near, middle, far = 2 * samples[:-1] - samples[1:]  # free of the linear term
    first, second = (largest_entry(change.unsqueeze(-1), near.ndim - 1) for change in (middle - near, far - middle))
    decay = (first / second).nan_to_num(0)
    tail = torch.where(decay < _SLOWEST_DECAY, decay / (1 - decay), 0)
    return near - (middle - near) * tail.view(*tail.shape, *[1] * (near.ndim - 2))


class Rule(NamedTuple):
    """One way to the limit. `leniency` times the usual tolerance is the error that it may leave."""

    steps: tuple[float, ...]
    of_even_part: Limit
    of_odd_part: Limit
    seed: int
    leniency: float = 1


def _smooth(step: float, seed: int) -> Rule:
    """One polynomial through all eight samples. It is exact enough at long steps, which part repeated eigenvalues."""
    even, odd = (functools.partial(_without_powers, powers) for powers in ((2, 4, 6), (1, 3, 5)))
    return Rule(tuple(step * node for node in (1, 2, 3, 4)), even, odd, seed)


def _one_sided(step: float, seed: int) -> Rule:
    """A cubic on each side, for an energy whose third derivative jumps."""
    cubic = functools.partial(_without_powers, (1, 2, 3))
    return Rule(tuple(step * node for node in (1, 2, 3, 4)), cubic, cubic, seed)


def _fractional(step: float, seed: int) -> Rule:
    """For such as `‖E‖^2.5` at 0. Rounding and the next power leave it about eight digits."""
    return Rule(tuple(step * node for node in (1, 2, 4, 8)), _without_any_power, _without_any_power, seed, leniency=50)


# Rules are tried in turn. A decomposition loses digits at short steps, and a nearby kink or edge rules out long ones.
_SMOOTH_RULES = tuple(_smooth(2.0**-power, seed) for seed, power in enumerate((9, 6, 8, 11, 7, 14, 17)))
_KINK_RULES = (
    *(_one_sided(2.0**-power, seed) for seed, power in enumerate((14, 12, 17, 20))),
    _fractional(2.0**-25, 0),
)


def rules(decomposes: bool) -> tuple[Rule, ...]:
    return _SMOOTH_RULES + _KINK_RULES if decomposes else _KINK_RULES


def _points(F: Tensor, rule: Rule) -> Tensor:
    """`(sides, steps, lines, N, d, d)`."""
    steps = F.new_tensor(rule.steps)
    return F + torch.stack([steps, -steps]).view(2, -1, 1, 1, 1, 1) * directions(F, rule.seed)


def _sampled(energy: StackedEnergy, points: Tensor) -> Derivatives:
    found = energy.tangents(points.flatten(0, 3))
    return Derivatives(*(field.unflatten(0, points.shape[:4]) for field in found))


def _limit(samples: Tensor, rule: Rule) -> Tensor:
    """`(lines, N, ...)`."""
    return rule.of_even_part(samples.mean(0))


def _size(tensor: Tensor, leading: int) -> Tensor:
    """The largest entry for each state, `(N,)`, of a tensor that has that many axes before N."""
    return largest_entry(tensor.movedim(leading, 0), tensor.ndim - 1)


def _jump(samples: Tensor, rule: Rule) -> Tensor:
    return _size(rule.of_odd_part((samples[0] - samples[1]) / 2), 1) / _JUMP_ALLOWANCE


def _relative(error: Tensor, scale: Tensor) -> Tensor:
    return torch.where(error == 0, 0, error / scale)


def extrapolated(energy: StackedEnergy, F: Tensor, rule: Rule) -> Tensor:
    """The tangents `(N, d, d, d, d)`, unchecked and differentiable."""
    return _limit(_sampled(energy, _points(F, rule)).second, rule).mean(0)


def checked(energy: StackedEnergy, F: Tensor, values: Tensor, rule: Rule, decomposes: bool) -> tuple[Tensor, Tensor]:
    """The tangents at states whose energies are `values`, and their relative errors over the rule's leniency."""
    points = _points(F, rule)
    samples = _sampled(energy, points)
    size = size_of(F)
    tangent_scale = _size(samples.second, 3)
    stress_scale = _size(samples.stress, 3) + tangent_scale * size

    both = _limit(samples.second, rule)
    difference = _size(both[0] - both[1], 0)
    error = _relative(difference.maximum(_jump(samples.second, rule)), tangent_scale)
    error = error.maximum(_relative(_jump(samples.stress, rule), stress_scale))

    # The lines must also find the energy at the state, or they have crossed into another of its regimes.
    missed = _size(_limit(samples.value, rule) - values, 1)
    rounding = _VALUE_ROUNDINGS * EPS * (values.abs() + stress_scale * size)
    is_valid = missed <= rounding + difference * (rule.steps[0] * size) ** 2
    if decomposes:  # and the eigenvalues must have parted
        for spectrum in energy.spectra(points.flatten(0, 3))[1]:
            repeats = (spectrum[..., None] == spectrum[..., None, :]).sum(-1) > 1
            is_valid &= ~repeats.reshape(points.shape[:3].numel(), len(F), -1).any(2).any(0)
    else:  # short steps lose no digits, so more lines can bear the limit out
        is_valid &= kinks.is_limit(energy, F, Derivatives(values, _limit(samples.stress, rule).mean(0), both.mean(0)))
    return both.mean(0), (error / rule.leniency).masked_fill(~is_valid | error.isnan(), math.inf)
