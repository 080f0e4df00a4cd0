"""The second derivative of a strain energy.

1. Autograd gives it directly, unless the energy decomposes a matrix whose eigenvalues meet: it divides by their gaps.
2. `kinks` tests that result against the derivatives around the state, unless `analytic` rules kinks out.
3. Where either fails, `extrapolation` takes the limit of the tangents around it, or finds that there is none.
"""

import enum
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, locate, require_finite
from torchbiq._precision import full_precision_eager
from torchbiq._torch_compat import LinAlgError
from torchbiq.applications.elasticity import extrapolation, kinks
from torchbiq.applications.elasticity.analytic import OperationCheck
from torchbiq.applications.elasticity.derivatives import CHUNK, Derivatives, StackedEnergy
from torchbiq.applications.elasticity.energies import Energy

_GOOD = 2e-12  # an error, over the largest entry, that ends the search for a better estimate
_DIRECT = -1  # in place of the number of a rule


class Fault(enum.IntEnum):
    """Why a state has no tangent."""

    NONE = 0
    UNDEFINED = 1  #: the energy is not finite there
    KINK = 2  #: it is not twice differentiable there


class Tangents(NamedTuple):
    entries: Tensor  # (N, d, d, d, d), in float64; of no meaning where there is a fault
    error: Tensor  # (N,): an estimate, over the largest entry, of what is lost beyond rounding
    fault: Tensor  # (N,)


class _Estimates(NamedTuple):
    """The best tangent so far at each state, which is improved in place."""

    entries: Tensor
    error: Tensor
    rule: Tensor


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


def _with_graph(energy: StackedEnergy, F: Tensor, best: _Estimates, decomposes: bool) -> Tensor:
    """The chosen estimates again. Only they enter the graph, since a rejected NaN would spread through it."""
    entries = best.entries
    for number in best.rule.unique().tolist():
        rows = (best.rule == number).nonzero()[:, 0]
        if number == _DIRECT:
            found = energy.tangents(F[rows]).second
        else:
            found = extrapolation.extrapolated(energy, F[rows], extrapolation.rules(decomposes)[number])
        entries = entries.index_copy(0, rows, found)
    return entries


@full_precision_eager
def tangents_of(function: Energy, F: Tensor) -> Tangents:
    """At one or more finite states `(N, d, d)` in float64."""
    energy = StackedEnergy(function)
    with OperationCheck() as operations:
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
    )
    beside_kink = rows
    if len(rows):
        direct = energy.tangents(F[rows])
        at = Derivatives(direct.value, direct.stress, direct.second.detach())
        with torch.no_grad():
            continuity = kinks.continuity(energy, states[rows], at, operations.is_analytic)
        if len(rows) == len(F) and (continuity.at_visible_steps & (direct_error <= _GOOD) & at.value.isfinite()).all():
            return Tangents(direct.second, direct_error, torch.zeros_like(best.rule))
        values[rows] = at.value
        best.entries[rows] = at.second
        best.error[rows] = direct_error[rows].masked_fill(~continuity.at_visible_steps, math.inf)
        beside_kink = rows[continuity.at_tiny_steps]

    with torch.no_grad():
        _extrapolate(energy, states, values, best, decomposes)
    # Where the limit from afar does not exist, a kink is near but not at the state, and autograd was right.
    beside_kink = beside_kink[best.error[beside_kink].isinf()]
    best.error[beside_kink] = direct_error[beside_kink]

    fault = torch.where(best.error.isinf(), int(Fault.KINK), int(Fault.NONE))
    fault.masked_fill_(~values.isfinite(), Fault.UNDEFINED)
    is_tracked = first_value.requires_grad and not fault.any()
    entries = _with_graph(energy, F, best, decomposes) if is_tracked else best.entries
    return Tangents(entries, best.error, fault)


def checked_gradients(F: ArrayLike, name: str) -> Tensor:
    gradients = real_tensor(F, name)
    if gradients.ndim < 2:
        raise ValueError(f"{name} must have shape (..., d, d), not {tuple(gradients.shape)}.")
    return gradients


def describe_kink(where: str, F: Tensor) -> str:
    """The refusal of one state."""
    rows = ", ".join(f"[{', '.join(f'{entry:.6g}' for entry in row)}]" for row in F.tolist())
    return (
        f"The tangent cannot be trusted{where}: the energy is not twice differentiable at F = [{rows}]. A split into "
        "tension and compression, an abs, a norm or a largest stretch has a kink there, or repeated eigenvalues lie "
        "too near one. Smooth the kink, or move F to the side whose tangent you want."
    )


def tangent(energy: Energy, F: ArrayLike) -> Tensor:
    """The second derivative of a strain energy, `∂²W/∂F[i,j]∂F[k,l]`. No minor symmetry is assumed.

    Wherever the energy is twice differentiable, the result is right to about 1e-10 of its largest entry. That holds
    where eigenvalues or singular values repeat, and where a `relu`, `abs`, `where` or norm sits exactly at 0.

    Args:
        energy: takes one deformation gradient to a scalar, in torch. It is computed in float64.
        F: deformation gradients, `(..., d, d)`.

    Returns:
        `(..., d, d, d, d)`, differentiable in F and in whatever `energy` depends on.

    Raises:
        ValueError: if the energy is not finite at a state, or not twice differentiable.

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
    is_kink = found.fault == Fault.KINK
    if is_kink.any():
        raise ValueError(describe_kink(locate(is_kink.view(batch)), states[is_kink][0]))

    result = found.entries.to(gradients.dtype).reshape(shape)
    overflows = ~largest_entry(result, 4).isfinite()
    if overflows.any():
        raise ValueError(f"The tangent overflows {result.dtype}{locate(overflows)}. Use float64, or another unit.")
    return result
