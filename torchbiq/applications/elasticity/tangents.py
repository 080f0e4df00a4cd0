"""The second derivative of a strain energy.

1. Autograd gives it directly, unless the energy decomposes a matrix whose eigenvalues meet: it divides by their gaps.
2. `kinks` tests that result against the derivatives around the state, and `consistency` those against the values.
3. Where autograd's own fails, `extrapolation` takes the limit of the tangents around the state.
4. Where there is none, `sides` takes the softest one-sided limit, or finds that there is none either.
"""

import enum
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, locate, require_finite
from torchbiq._precision import full_precision_eager
from torchbiq._torch_compat import LinAlgError
from torchbiq.applications.elasticity import consistency, extrapolation, kinks, sides
from torchbiq.applications.elasticity.derivatives import CHUNK, Derivatives, StackedEnergy
from torchbiq.applications.elasticity.energies import Analytic, Energy

_GOOD = 2e-12  # an error, over the largest entry, that ends the search for a better estimate
# In place of the number of a rule.
_DIRECT = -1
_ONE_SIDED = -2


class Fault(enum.IntEnum):
    """Why a state has no tangent."""

    NONE = 0
    UNDEFINED = 1  #: the energy is not finite there
    KINK = 2  #: it is not twice differentiable there, even from one side
    DETACHED = 3  #: autograd's derivatives are not those of its values


class Tangents(NamedTuple):
    entries: Tensor  # (N, d, d, d, d), in float64; of no meaning where there is a fault
    error: Tensor  # (N,): an estimate, over the largest entry, of what is lost beyond rounding
    fault: Tensor  # (N,)
    is_one_sided: Tensor  # (N,)


class _Estimates(NamedTuple):
    """The best tangent so far at each state, which is improved in place."""

    entries: Tensor
    error: Tensor
    rule: Tensor
    step: Tensor  # towards the side of a one-sided one


def _extrapolate(energy: StackedEnergy, F: Tensor, values: Tensor, best: _Estimates, decomposes: bool) -> None:
    for number, rule in enumerate(extrapolation.rules(decomposes)):
        wanting = ((best.error > _GOOD) & values.isfinite()).nonzero()[:, 0]
        if len(wanting) == 0:
            return
        for rows in wanting.split(CHUNK):
            entries, error = extrapolation.checked(energy, F[rows], values[rows], rule, decomposes)
            is_better = (error < best.error[rows]) & (error <= kinks.TOLERANCE)
            better = rows[is_better]
            best.entries[better] = entries[is_better]
            best.error[better] = error[is_better]
            best.rule[better] = number


def _take_sides(
    energy: StackedEnergy, F: Tensor, values: Tensor, best: _Estimates, decomposes: bool, margin: sides.Margin
) -> None:
    # A lenient rule may have taken a small jump for its own error.
    leniencies = values.new_tensor([rule.leniency for rule in extrapolation.rules(decomposes)])
    errors = torch.where(best.rule == _DIRECT, best.error, best.error * leniencies[best.rule])
    rows = ((errors > kinks.TOLERANCE) & values.isfinite()).nonzero()[:, 0]
    if len(rows) == 0:
        return
    side = sides.softest_side(energy, F[rows], values[rows], decomposes, margin)
    is_found = side.error.isfinite()
    rows = rows[is_found]
    best.entries[rows] = side.entries[is_found]
    best.error[rows] = side.error[is_found]
    best.step[rows] = side.step[is_found]
    best.rule[rows] = _ONE_SIDED


def _with_graph(energy: StackedEnergy, F: Tensor, best: _Estimates, decomposes: bool) -> Tensor:
    """The chosen estimates again. Only they enter the graph, since a rejected NaN would spread through it."""
    entries = best.entries
    for number in best.rule.unique().tolist():
        rows = (best.rule == number).nonzero()[:, 0]
        if number == _DIRECT:
            found = energy.tangents(F[rows]).second
        elif number == _ONE_SIDED:
            found = sides.one_sided(energy, F[rows], best.step[rows])
        else:
            found = extrapolation.extrapolated(energy, F[rows], extrapolation.rules(decomposes)[number])
        entries = entries.index_copy(0, rows, found)
    return entries


@torch.no_grad()
def _checked(energy: StackedEnergy, F: Tensor, at: Derivatives) -> tuple[kinks.Continuity, Tensor]:
    """How far the derivatives `at` the states are the limits of others, and whether they plainly fit the values."""
    if type(energy.function) is Analytic:
        return kinks.Continuity(at.is_finite(), at.is_finite()), at.is_finite()
    continuity = kinks.continuity(energy, F, at)
    return continuity, continuity.at_visible_steps & consistency.plainly_agrees(energy, F, at)


@full_precision_eager
def tangents_of(function: Energy, F: Tensor, margin: sides.Margin = sides.smallest_eigenvalue) -> Tangents:
    """At one or more finite states `(N, d, d)` in float64. On a kink, the side with the least `margin` is taken."""
    energy = StackedEnergy(function)
    first_value, spectra, _ = energy.spectra(F[:1])
    decomposes = bool(spectra)
    states = F.detach()

    if decomposes:
        with torch.no_grad():
            values, direct_error = energy.decomposition_error(states)
    else:
        values = F.new_zeros(len(F))
        direct_error = F.new_zeros(len(F))
    rows = (direct_error <= kinks.TOLERANCE).nonzero()[:, 0]
    best = _Estimates(
        entries=F.new_zeros(F.shape + F.shape[1:]),
        error=torch.full_like(values, math.inf),
        rule=torch.full_like(values, _DIRECT, dtype=torch.long),
        step=torch.zeros_like(states),
    )
    beside_kink = rows
    agrees = torch.zeros_like(values, dtype=torch.bool)
    if len(rows):
        direct = energy.tangents(F[rows])
        at = Derivatives(direct.value, direct.stress, direct.second.detach())
        continuity, agrees[rows] = _checked(energy, states[rows], at)
        values[rows] = at.value
        best.entries[rows] = at.second
        best.error[rows] = direct_error[rows].masked_fill(~continuity.at_visible_steps, math.inf)
        beside_kink = rows[continuity.at_tiny_steps]

    with torch.no_grad():
        is_detached = ~agrees & values.isfinite()
        if is_detached.any():
            is_detached[is_detached.clone()] = consistency.disagrees(energy, states[is_detached])
        fault = torch.where(is_detached, int(Fault.DETACHED), int(Fault.NONE))
        fault.masked_fill_(~values.isfinite(), Fault.UNDEFINED)
        if len(rows) == len(F) and ((best.error <= _GOOD) & (fault == Fault.NONE)).all():
            return Tangents(direct.second, direct_error, fault, best.rule == _ONE_SIDED)

        values = values.masked_fill(is_detached, math.nan)  # no limit is sought there
        _extrapolate(energy, states, values, best, decomposes)
        # Where the limit from afar does not exist, a kink is near but not at the state, and autograd was right.
        beside_kink = beside_kink[best.error[beside_kink].isinf()]
        best.error[beside_kink] = direct_error[beside_kink]
        _take_sides(energy, states, values, best, decomposes, margin)

    fault.masked_fill_(best.error.isinf() & values.isfinite(), Fault.KINK)
    is_tracked = first_value.requires_grad and not fault.any()
    entries = _with_graph(energy, F, best, decomposes) if is_tracked else best.entries
    return Tangents(entries, best.error, fault, best.rule == _ONE_SIDED)


def checked_gradients(F: ArrayLike, name: str) -> Tensor:
    gradients = real_tensor(F, name)
    if gradients.ndim < 2:
        raise ValueError(f"{name} must have shape (..., d, d), not {tuple(gradients.shape)}.")
    return gradients


def _shown(F: Tensor) -> str:
    rows = ", ".join(f"[{', '.join(f'{entry:.6g}' for entry in row)}]" for row in F.tolist())
    return f"F = [{rows}]"


def refusal(fault: int, where: str, F: Tensor) -> ValueError:
    """That of one state, whose energy is finite."""
    if fault == Fault.DETACHED:
        return ValueError(
            f"The tangent cannot be trusted{where}: around {_shown(F)}, autograd's derivatives are not those of the "
            "energy's values. Is a factor detached, computed under no_grad, or given a backward of its own? Let "
            "autograd see it. To hold a variable fixed, compute it outside the energy."
        )
    return ValueError(
        f"The tangent cannot be trusted{where}: the energy is not twice differentiable at {_shown(F)}, and has no "
        "one-sided tangents either. Its stress jumps, as at an abs or a norm; or its tangent turns with the direction, "
        "as in a split of principal strains; or repeated eigenvalues lie too near a kink. Smooth it, or move F off it."
    )


def _warn_of_sides(is_one_sided: Tensor, F: Tensor) -> None:
    others = int(is_one_sided.sum()) - 1
    also = f" So it is at {others} more states." if others else ""
    warnings.warn(
        f"The energy has a kink{locate(is_one_sided)}, at {_shown(F[is_one_sided][0])}, and the tangent is that of "
        f"its softer side.{also}",
        RuntimeWarning,
        stacklevel=3,
    )


def tangent(energy: Energy, F: ArrayLike) -> Tensor:
    """The second derivative of a strain energy, `∂²W/∂F[i,j]∂F[k,l]`. No minor symmetry is assumed.

    Wherever the energy is twice differentiable, the result is right to about 1e-10 of its largest entry. That holds
    where eigenvalues or singular values repeat, and where a `relu`, `abs`, `where` or norm sits exactly at 0. On a kink
    that has sides, as a fibre that bears only tension has at rest, it is that of the softer, with a warning.

    Args:
        energy: takes one deformation gradient to a scalar, in torch. It is computed in float64.
        F: deformation gradients, `(..., d, d)`.

    Returns:
        `(..., d, d, d, d)`, differentiable in F and in whatever `energy` depends on.

    Raises:
        ValueError: if the energy is not finite at a state, has not even one-sided tangents, or detaches a factor.

    Example:
        >>> from torchbiq.applications import elasticity
        >>> A = elasticity.tangent(elasticity.hencky(lam=1.5, mu=1.0), torch.eye(3, dtype=torch.float64))
        >>> torch.allclose(A, tb.gallery.isotropic(lam=1.5, mu=1.0))
        True
    """
    gradients = checked_gradients(F, "F")
    require_finite(gradients, 2, "F")
    batch = gradients.shape[:-2]
    shape = gradients.shape + gradients.shape[-2:]
    if gradients.numel() == 0:
        return gradients.new_zeros(shape)

    states = gradients.reshape(-1, *gradients.shape[-2:])
    try:
        found = tangents_of(energy, states.double())
    except LinAlgError as error:
        raise ValueError(f"The energy cannot be computed at or beside some F. Check that det F > 0. {error}") from None
    is_undefined = (found.fault == Fault.UNDEFINED).view(batch)
    if is_undefined.any():
        raise ValueError(f"The energy is not finite{locate(is_undefined)}. Check that det F > 0 there.")
    has_fault = found.fault != Fault.NONE
    if has_fault.any():
        raise refusal(int(found.fault[has_fault][0]), locate(has_fault.view(batch)), states[has_fault][0])
    if found.is_one_sided.any():
        _warn_of_sides(found.is_one_sided.view(batch), gradients)

    result = found.entries.to(gradients.dtype).reshape(shape)
    overflows = ~largest_entry(result, 4).isfinite()
    if overflows.any():
        raise ValueError(f"The tangent overflows {result.dtype}{locate(overflows)}. Use float64, or another unit.")
    return result
