"""Strong ellipticity. In `f(x, y)` of an elasticity tensor, x is a wave's polarisation and y its normal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbiq._checks import ArrayLike, largest_entry, locate, real_tensor, require_count, require_finite
from torchbiq.certificate import Verdict, certify
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import FormLike, as_form, to_voigt
from torchbiq.geometry import norm

__all__ = [
    "EllipticityLimit",
    "Energy",
    "acoustic_tensor",
    "born_stability",
    "ellipticity_limit",
    "st_venant_kirchhoff",
    "tangent",
    "wave_speeds",
]

#: A strain energy: one deformation gradient `(d, d)` to a scalar, written in torch.
Energy = Callable[[Tensor], Tensor]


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


def born_stability(A: ArrayLike) -> tuple[Tensor, Tensor]:
    """The smallest eigenvalue of the stiffness on strains, `(...)`, and a `Verdict` on its sign.

    Positive definiteness, Born's criterion, implies strong ellipticity; the reverse does not hold.
    """
    mandel = to_voigt(real_tensor(A, "A").double(), "mandel")
    lowest = torch.linalg.eigvalsh(mandel / 2 + mandel.mT / 2)[..., 0]
    margin = 256 * torch.finfo(torch.float64).eps * require_finite(mandel, 2, "A")
    verdict = torch.where(lowest > margin, int(Verdict.POSITIVE_DEFINITE), int(Verdict.BORDERLINE))
    return lowest, verdict.masked_fill(lowest < -margin, Verdict.NOT_PSD)


def _determinant(M: Tensor) -> Tensor:
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return (M[..., 0, :] * torch.linalg.cross(M[..., 1, :], M[..., 2, :])).sum(-1)


class _PolynomialDeterminants(TorchFunctionMode):
    """Writes out small determinants. torch's own have NaN second derivatives at `F = I`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        plain, logarithmic = (torch.det, torch.linalg.det, Tensor.det), (torch.logdet, Tensor.logdet)
        if func in plain + logarithmic and args and args[0].shape[-2:] in ((2, 2), (3, 3)):
            return _determinant(args[0]) if func in plain else _determinant(args[0]).log()
        return func(*args, **(kwargs or {}))


def tangent(energy: Energy, F: ArrayLike) -> Tensor:
    """`∂²W/∂F[i,j]∂F[k,l]`, `(..., d, d, d, d)`, at deformation gradients `(..., d, d)`.

    No minor symmetry is assumed. The result is differentiable in F and in whatever `energy` depends on.
    """
    gradients = real_tensor(F, "F")
    if gradients.ndim < 2:
        raise ValueError(f"F must have shape (..., d, d), not {tuple(gradients.shape)}.")
    require_finite(gradients, 2, "F")
    shape = gradients.shape[-2:]
    if gradients.numel() == 0:
        return gradients.new_zeros(gradients.shape + shape)

    def scalar(one: Tensor) -> Tensor:
        with _PolynomialDeterminants():
            value = energy(one)
        if value.numel() != 1:
            raise ValueError(f"energy must map one {tuple(shape)} matrix to a scalar, not to {tuple(value.shape)}.")
        return value.reshape(())

    hessian = torch.func.jacrev(torch.func.grad(scalar))
    result = torch.func.vmap(hessian, chunk_size=4096)(gradients.reshape(-1, *shape)).reshape(gradients.shape + shape)
    bad = ~largest_entry(result, 4).isfinite()
    if bad.any():
        raise ValueError(
            f"The energy's second derivative is not finite{locate(bad)}. Check that det F > 0 there. torch cannot "
            "differentiate eigenvalues twice where they repeat, so write such an energy in invariants."
        )
    return result


def st_venant_kirchhoff(lam: float, mu: float) -> Energy:
    """`W = λ/2 (tr E)² + μ tr E²`, with `E = (FᵀF - I)/2`."""

    def energy(F: Tensor) -> Tensor:
        strain = (F.mT @ F - torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)) / 2
        return lam / 2 * strain.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2 + mu * strain.square().sum((-2, -1))

    return energy


@dataclass(frozen=True)
class EllipticityLimit:
    """Where ellipticity is first lost along a path.

    Attributes:
        load: the first load found at which the smallest M-eigenvalue is not positive.
        last_elliptic: the load just before it; None if ellipticity is lost at the start.
        normal, polarisation: of the band that can form there, `(d,)`.
    """

    load: float
    last_elliptic: float | None
    normal: Tensor
    polarisation: Tensor


def ellipticity_limit(
    energy: Energy, path: Callable[[Tensor], ArrayLike], start: float, stop: float, steps: int = 64
) -> EllipticityLimit | None:
    """The load at which `energy` first loses strong ellipticity along `path`, to 1e-9 of the range.

    Args:
        path: takes a scalar tensor, the load, to a deformation gradient `(d, d)`.
        start, stop: the range of loads, in either direction.
        steps: loads in the first scan, each certified. A loss that heals between two of them is missed.

    Returns:
        None if every scanned load is proved strongly elliptic.
    """
    loads = torch.linspace(start, stop, require_count(steps, "steps", least=2), dtype=torch.float64, device="cpu")

    def tangents(at: Tensor) -> Tensor:
        return tangent(energy, torch.stack([real_tensor(path(load), "path(load)") for load in at])).detach()

    cert = certify(tangents(loads), tol=1e-9, until="verdict")
    lost = (cert.verdict != Verdict.POSITIVE_DEFINITE).nonzero()[:, 0]
    if len(lost) == 0:
        return None
    first = int(lost[0])
    found = EllipticityLimit(
        float(loads[first]), float(loads[first - 1]) if first else None, cert.y[first], cert.x[first]
    )
    while found.last_elliptic is not None and abs(found.load - found.last_elliptic) > 1e-9 * abs(stop - start):
        loads = torch.linspace(found.last_elliptic, found.load, 33, dtype=torch.float64, device="cpu")
        pair = m_eig(tangents(loads[1:]))
        first = int((pair.value > 0).long().cumprod(0).sum().clamp(max=31))
        narrower = EllipticityLimit(float(loads[first + 1]), float(loads[first]), pair.y[first], pair.x[first])
        if (narrower.load, narrower.last_elliptic) == (found.load, found.last_elliptic):
            break  # neighbouring floats
        found = narrower
    return found
