"""A user's energy and its derivatives by autograd, at stacks of deformation gradients `(N, d, d)` in float64."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import largest_entry
from torchbiq._random import generator, normal
from torchbiq.applications.elasticity.energies import Energy
from torchbiq.applications.elasticity.spectral_mode import SpectralMode
from torchbiq.forms.floating_point import EPS

CHUNK = 4096  #: states at a time, so that autograd's temporaries stay small

# The principal strains of the lines through a state. The first runs from pure compression to pure tension, where
# splits differ most, and all others mix them. The two share no invariant, so no kink looks the same along both.
_TENSILE_STRAINS = (0.1, 1.3)
_MIXED_STRAINS = (-1.0, 0.8)
_SPIN = 0.3  # of those lines: enough to cross a kink in the rotation
_SINGULAR = 1e-12  # a determinant below this, for entries of size 1
_NEARBY = 2.0**-10  # a step that shows how fast a spectrum moves


class Derivatives(NamedTuple):
    """At N states. `second` is the tangent `(N, d, d, d, d)`, or its product with a direction, `(N, d, d)`."""

    value: Tensor
    stress: Tensor
    second: Tensor

    def rows(self, rows: Tensor | slice) -> "Derivatives":
        return Derivatives(*(field[rows] for field in self))

    def is_finite(self) -> Tensor:
        return largest_entry(self.second, 4).isfinite() & largest_entry(self.stress, 2).isfinite()


def size_of(F: Tensor) -> Tensor:
    """What a change of each state is large or small beside, `(N,)`."""
    size = largest_entry(F, 2)
    return size.masked_fill(size == 0, 1)


def directions(F: Tensor, seed: int, count: int = 2) -> Tensor:
    """Generic directions at each state, `(count, N, d, d)`, of about its size. More of them begin with the same."""
    source = generator(seed)
    order = max(F.shape[-2:])
    draws = torch.stack([normal((2, order, order), source, F) for _ in range(count)])
    axes = torch.linalg.qr(draws[:, 0]).Q
    spin = draws[:, 1]
    ranges = [_TENSILE_STRAINS] + [_MIXED_STRAINS] * (count - 1)
    principal = torch.stack([torch.linspace(*ends, order, dtype=F.dtype, device=F.device) for ends in ranges])
    generic = (axes * principal[:, None]) @ axes.mT + _SPIN * (spin - spin.mT) / 2

    size = size_of(F)[:, None, None]
    added = size * generic[:, None, : F.shape[-2], : F.shape[-1]]
    if F.shape[-2] != F.shape[-1]:
        return added
    # A product changes small stretches by little. But it cannot leave a singular matrix, such as a plane strain.
    is_regular = torch.linalg.det(F.detach() / size).abs() > _SINGULAR
    return torch.where(is_regular[:, None, None], F.detach() @ generic[:, None], added)


@dataclass(frozen=True)
class StackedEnergy:
    """An energy that is computed in float64, whatever its own constants are."""

    function: Energy

    def _scalar(self, F: Tensor, mode: SpectralMode | None = None) -> Tensor:
        with mode or SpectralMode():
            value = self.function(F)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"energy must map one {tuple(F.shape)} matrix to a scalar, not to {found}.")
        return value.reshape(())

    def _stress(self, F: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        stress, value = torch.func.grad_and_value(self._scalar)(F)
        return stress, (value, stress)

    def tangents(self, F: Tensor) -> Derivatives:
        is_tracked = torch.is_grad_enabled()
        jacobian = torch.func.vmap(torch.func.jacrev(self._stress, has_aux=True), chunk_size=CHUNK)
        with torch.enable_grad():  # under no_grad, torch 2.13 differentiates eigenvectors twice wrongly
            tangent, (value, stress) = jacobian(F if is_tracked else F.detach())
        return Derivatives(value.detach(), stress.detach(), tangent if is_tracked else tangent.detach())

    def along(self, F: Tensor, direction: Tensor) -> Derivatives:
        """With the tangent times `direction`, which costs a fraction of the tangent. Nothing is tracked."""

        def product(one: Tensor, vector: Tensor) -> tuple[Tensor, ...]:
            _, pull_back, (value, stress) = torch.func.vjp(self._stress, one, has_aux=True)  # type: ignore[misc]
            return value.detach(), stress.detach(), pull_back(vector)[0].detach()

        with torch.enable_grad():
            return Derivatives(*torch.func.vmap(product, chunk_size=CHUNK)(F.detach(), direction))

    def spectra(self, F: Tensor) -> tuple[Tensor, list[Tensor], bool]:
        """The energies, the spectra of what is decomposed on the way, and whether vectors are."""
        mode = SpectralMode(record=True)

        def recording(one: Tensor) -> tuple[Tensor, list[Tensor]]:
            mode.spectra = []
            return self._scalar(one, mode), mode.spectra

        values, spectra = torch.func.vmap(recording, chunk_size=CHUNK)(F)
        return values, spectra, mode.has_vectors

    def decomposition_error(self, F: Tensor) -> tuple[Tensor, Tensor]:
        """The energies, and about what fraction of each tangent autograd loses by dividing by gaps in a spectrum."""
        values, spectra, has_vectors = self.spectra(F)
        # Rounding follows the size of F, which the eigenvalues of a small strain do not show.
        _, nearby, _ = self.spectra(F + _NEARBY * directions(F, 0)[1])
        error = torch.zeros_like(values)
        for spectrum, moved in zip(spectra, nearby, strict=True):
            speed = (moved.abs() - spectrum.abs()).abs() / _NEARBY
            size = torch.maximum(spectrum.abs(), speed).amax(-1)
            gaps = (spectrum[..., None] - spectrum[..., None, :]).abs()
            gaps.diagonal(dim1=-2, dim2=-1).fill_(math.inf)
            condition = (size / gaps.amin((-2, -1))).nan_to_num(math.inf)
            loss = EPS * condition ** (2 if has_vectors else 1)
            error = error.maximum(loss.reshape(len(F), -1).amax(1))
        return values, error
