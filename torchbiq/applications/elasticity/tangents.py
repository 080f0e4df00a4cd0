"""The second derivative of a strain energy.

torch differentiates a decomposition twice by dividing by the gaps between its eigenvalues, so it fails where they
meet. A smooth energy has a smooth tangent there all the same. It is interpolated along a line through F, from points
at which the eigenvalues lie apart, and a second line must give the same result.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, largest_entry, locate, real_tensor, require_finite
from torchbiq._runtime import generator, isolated, normal
from torchbiq.applications.elasticity.energies import Energy
from torchbiq.applications.elasticity.watch import Watch
from torchbiq.forms.exact import EPS

#: Errors, as shares of the largest entry: what ends the search for a better estimate, and the most that is returned.
_GOOD, _TOLERABLE = 2e-12, 2e-10
_STEPS = (2.0**-9, 2.0**-6, 2.0**-8, 2.0**-11, 2.0**-7, 2.0**-14, 2.0**-17)  # tried in turn, each on its own lines
_NODES = (-4, -3, -2, -1, 1, 2, 3, 4)
_WEIGHTS = tuple(math.prod(other / (other - node) for other in _NODES if other != node) for node in _NODES)
_CHUNK = 4096


@dataclass
class _Energy:
    """An energy as a function of stacks of deformation gradients `(N, d, d)`."""

    function: Energy
    widen: bool  # whether to compute in float64, whatever its own constants are

    def _scalar(self, F: Tensor, watch: Watch) -> Tensor:
        with watch:
            value = self.function(F)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"energy must map one {tuple(F.shape)} matrix to a scalar, not to {found}.")
        return value.reshape(())

    def hessians(self, F: Tensor) -> Tensor:
        hessian = torch.func.jacrev(torch.func.grad(lambda one: self._scalar(one, Watch(self.widen))))
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():  # under no_grad, torch 2.13 differentiates eigenvectors twice wrongly
            result = torch.func.vmap(hessian, chunk_size=_CHUNK)(F if tracked else F.detach())
        return result if tracked else result.detach()

    def spectra(self, F: Tensor) -> tuple[Tensor, list[Tensor], bool]:
        """The energies, the spectra of what is decomposed on the way, and whether vectors are."""
        watch = Watch(self.widen, record=True)

        def watched(one: Tensor) -> tuple[Tensor, list[Tensor]]:
            watch.spectra = []
            return self._scalar(one, watch), watch.spectra

        values, spectra = torch.func.vmap(watched, chunk_size=_CHUNK)(F)
        return values, spectra, watch.has_vectors


def _directions(attempt: int, F: Tensor) -> Tensor:
    """Two fixed generic strains `(2, d, d)` of about unit size."""
    size = F.shape[-1]
    axes = torch.linalg.qr(normal((2, size, size), generator(attempt), F)).Q
    return axes * torch.linspace(-1, 0.8, size, dtype=F.dtype, device=F.device) @ axes.mT


def _direct_error(energy: _Energy, F: Tensor) -> tuple[Tensor, Tensor]:
    """The energies, and about what share of the tangent torch's own derivative would lose, `(N,)`."""
    values, spectra, has_vectors = energy.spectra(F)
    # Rounding follows the size of F, which the eigenvalues of a small strain do not show.
    nearby = energy.spectra(F + F @ _directions(0, F)[0] / 1024)[1]
    error = torch.zeros_like(values)
    for spectrum, moved in zip(spectra, nearby, strict=True):
        size = torch.maximum(spectrum.abs(), 1024 * (moved.abs() - spectrum.abs()).abs()).amax(-1)
        gaps = (spectrum[..., None] - spectrum[..., None, :]).abs()
        gap = gaps.masked_fill(torch.eye(gaps.shape[-1], dtype=torch.bool, device=F.device), math.inf).amin((-2, -1))
        loss = EPS * (size / gap).nan_to_num(math.inf) ** (2 if has_vectors else 1)
        error = error.maximum(loss.reshape(len(F), -1).amax(1))
    return values, error


def _lines(F: Tensor, attempt: int) -> Tensor:
    """The points from which an attempt interpolates, `(2, nodes, N, d, d)`."""
    offsets = F.new_tensor(_NODES)[:, None, None, None] * _STEPS[attempt]
    return F + offsets * (F @ _directions(attempt, F)[:, None])[:, None]


def _at_centre(samples: Tensor, lines: Tensor) -> Tensor:
    """What `samples` at the flattened `lines` give for F itself, `(2, N, ...)`."""
    return torch.einsum("k,lk...->l...", lines.new_tensor(_WEIGHTS), samples.unflatten(0, lines.shape[:3]))


def _interpolated(energy: _Energy, F: Tensor, attempt: int) -> Tensor:
    lines = _lines(F, attempt)
    return _at_centre(energy.hessians(lines.flatten(0, 2)), lines)


def _checked_estimate(energy: _Energy, F: Tensor, values: Tensor, attempt: int) -> tuple[Tensor, Tensor]:
    """An interpolated tangent and its error, which is infinite unless the energy is smooth along both lines."""
    lines, both = _lines(F, attempt), _interpolated(energy, F, attempt)
    sampled, spectra, _ = energy.spectra(lines.flatten(0, 2))
    scale, difference = largest_entry(both, 4).amax(0), largest_entry(both[0] - both[1], 4)
    # The lines must also find the energy at F, or they have crossed into another of its regimes.
    missed = (_at_centre(sampled, lines) - values).abs().amax(0)
    smooth = missed <= 512 * EPS * (values.abs() + scale * largest_entry(F, 2) ** 2) + difference * _STEPS[attempt] ** 2
    for spectrum in spectra:  # and the eigenvalues must have parted
        repeated = (spectrum[..., None] == spectrum[..., None, :]).sum(-1) > 1
        smooth &= ~repeated.reshape(*lines.shape[:3], -1).any(-1).flatten(0, 1).any(0)
    error = torch.where(difference == 0, 0, difference / scale)
    return both.mean(0), error.masked_fill(~smooth | error.isnan(), math.inf)


def _through_decompositions(energy: _Energy, F: Tensor, tracked: bool) -> tuple[Tensor, Tensor]:
    """Tangents `(N, d, d, d, d)`, each by the best way, and which of them no way could give."""
    result = F.new_zeros(F.shape + F.shape[1:])
    with torch.no_grad():
        values, error = _direct_error(energy, F)
        choice = torch.full_like(error, -1, dtype=torch.long)  # the attempt, or -1 for torch's own derivative
        for attempt in range(len(_STEPS)):
            for rows in filter(len, (error > _GOOD).nonzero()[:, 0].split(_CHUNK)):
                estimate, its_error = _checked_estimate(energy, F[rows], values[rows], attempt)
                better = its_error < error[rows]
                result[rows[better]], error[rows[better]] = estimate[better], its_error[better]
                choice[rows[better]] = attempt
    unsure = ~(error <= _TOLERABLE)
    # Only the chosen estimates enter the graph, since a rejected NaN would spread through it.
    for attempt in choice.unique().tolist() if tracked else [-1]:
        rows = ((choice == attempt) & ~unsure).nonzero()[:, 0]
        if len(rows):
            found = energy.hessians(F[rows]) if attempt < 0 else _interpolated(energy, F[rows], attempt).mean(0)
            result = result.index_copy(0, rows, found)
    return result.masked_fill(unsure[:, None, None, None, None], math.nan), unsure & values.isfinite()


@isolated
def tangents_of(energy: Energy, F: Tensor, in_float64: bool) -> Tensor:
    """`tangent` of checked gradients. `in_float64` keeps the result from being rounded to F's precision."""
    flat, given = F.reshape(-1, *F.shape[-2:]), _Energy(energy, widen=False)
    if F.numel() == 0:
        return F.new_zeros(F.shape + F.shape[-2:])
    wide = _Energy(energy, widen=True)
    value, spectra, _ = (wide if in_float64 else given).spectra(flat[:1].double() if in_float64 else flat[:1])
    if spectra:
        result, unsure = _through_decompositions(wide, flat.double(), value.requires_grad)
        if unsure.any():
            raise ValueError(
                f"The tangent cannot be trusted{locate(unsure.view(F.shape[:-2]))}: eigenvalues or singular values "
                "repeat there, and the energy is not smooth across that state. Make it symmetric in them, or write "
                "it in invariants."
            )
    else:
        result = wide.hessians(flat.double()) if in_float64 else given.hessians(flat)
    result = (result if in_float64 else result.to(F)).reshape(F.shape + F.shape[-2:])
    bad = ~largest_entry(result, 4).isfinite()
    if bad.any():
        raise ValueError(f"The energy's second derivative is not finite{locate(bad)}. Check that det F > 0 there.")
    return result


def checked_gradients(F: ArrayLike, name: str) -> Tensor:
    gradients = real_tensor(F, name)
    if gradients.ndim < 2:
        raise ValueError(f"{name} must have shape (..., d, d), not {tuple(gradients.shape)}.")
    require_finite(gradients, 2, name)
    return gradients


def tangent(energy: Energy, F: ArrayLike) -> Tensor:
    """`∂²W/∂F[i,j]∂F[k,l]`, `(..., d, d, d, d)`, at deformation gradients `(..., d, d)`.

    No minor symmetry is assumed. The result is differentiable in F and in whatever `energy` depends on.
    An energy may take eigenvalues or singular values, with their vectors. Its tangent is then right to about 1e-10 of
    the largest entry, also where they repeat; or it is refused, if the energy is not smooth there.
    """
    return tangents_of(energy, checked_gradients(F, "F"), in_float64=False)
