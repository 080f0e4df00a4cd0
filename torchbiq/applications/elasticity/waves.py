"""Plane waves: the acoustic tensor and their speeds."""

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, largest_entry, real_tensor, require_finite
from torchbiq.forms import FormLike, as_form
from torchbiq.geometry import norm


def acoustic_tensor(A: FormLike, normal: ArrayLike) -> Tensor:
    """The symmetric part of `Σ a[i,j,k,l] n[j] n[l]`, `(..., d, d)`, for `normal`, `(..., d)`, made a unit vector."""
    form = as_form(A)
    direction = real_tensor(normal, "normal").to(form.scale)
    if direction.shape[-1:] != (form.n,) or not (require_finite(direction, 1, "normal") > 0).all():
        raise ValueError(f"normal must hold nonzero vectors of size {form.n}; it has shape {tuple(direction.shape)}.")
    direction = direction / largest_entry(direction, 1)[..., None]
    direction = direction / norm(direction)
    matrix = torch.einsum("...ijkl,...jl->...ik", form.to_dense(), direction[..., :, None] * direction[..., None, :])
    return (matrix + matrix.mT) / 2


def wave_speeds(A: FormLike, normal: ArrayLike, density: ArrayLike) -> Tensor:
    """The speeds of plane waves along `normal`, ascending, `(..., d)`. NaN marks a wave that cannot travel.

    Pa and kg/m³ give m/s; GPa and g/cm³ give km/s. `density` is a number or `(...)`.
    """
    moduli = torch.linalg.eigvalsh(acoustic_tensor(A, normal))
    mass = real_tensor(density, "density").to(moduli)
    if not ((mass > 0) & mass.isfinite()).all():
        raise ValueError("density must be positive and finite.")
    return (moduli / mass[..., None]).sqrt()
