"""What a stiffness says of uniform strains, and what a stress adds to it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, locate, require_broadcast, require_finite
from torchbiq._display import Result
from torchbiq._linalg import eigvalsh
from torchbiq.certificate import Verdict
from torchbiq.forms import FormLike, as_form, to_voigt
from torchbiq.forms.floating_point import divisor

_EIGENVALUE_ROUNDINGS = 256  # of the largest entry: several times the error of a 6 × 6 matrix's eigenvalue
_STRESS_ASYMMETRY = torch.finfo(torch.float32).eps ** 0.5  # far above rounding, and below that of a Piola stress


def _on_strains(A: FormLike) -> tuple[Tensor, torch.dtype]:
    """The symmetric Mandel matrix in float64, and the precision of A."""
    entries = as_form(A).to_dense()
    mandel = to_voigt(entries.double(), "mandel")
    return mandel / 2 + mandel.mT / 2, entries.dtype


def born_stability(A: FormLike) -> tuple[Tensor, Tensor]:
    """Born's criterion: whether the stiffness is positive definite on strains.

    That implies strong ellipticity; the reverse does not hold.

    Args:
        A: `(..., d, d, d, d)`.

    Returns:
        The smallest eigenvalue of the stiffness on strains, `(...)`, and a `Verdict` on its sign.

    Example:
        >>> from torchbiq.applications import elasticity
        >>> eigenvalue, verdict = elasticity.born_stability(tb.gallery.cubic(170, 120, 75))
        >>> round(eigenvalue.item(), 6), tb.Verdict(verdict).name  # c11 - c12
        (50.0, 'POSITIVE_DEFINITE')
    """
    mandel, dtype = _on_strains(A)
    lowest = eigvalsh(mandel)[..., 0]
    margin = _EIGENVALUE_ROUNDINGS * torch.finfo(torch.float64).eps * require_finite(mandel, 2, "A")
    verdict = torch.where(lowest > margin, int(Verdict.POSITIVE_DEFINITE), int(Verdict.BORDERLINE))
    return lowest.to(dtype), verdict.masked_fill(lowest < -margin, Verdict.NOT_PSD)


@dataclass(frozen=True, repr=False)
class Moduli(Result):
    """The moduli of a polycrystal with no texture, each `(...)`.

    Voigt's take the strain as uniform, and Reuss's the stress. The first four are Hill's: `bulk` and `shear` are
    the mean of those two, and `young` and `poisson` follow from them.
    """

    bulk: Tensor
    shear: Tensor
    young: Tensor
    poisson: Tensor
    bulk_voigt: Tensor
    shear_voigt: Tensor
    young_voigt: Tensor
    poisson_voigt: Tensor
    bulk_reuss: Tensor
    shear_reuss: Tensor
    young_reuss: Tensor
    poisson_reuss: Tensor


def moduli(A: FormLike) -> Moduli:
    """The averaged moduli of a polycrystal. They describe a material only if it is Born-stable.

    Args:
        A: `(..., 3, 3, 3, 3)`, or `(..., 2, 2, 2, 2)` for the plane moduli.

    Returns:
        `Moduli`: Hill's `bulk`, `shear`, `young` and `poisson`, each `(...)`, and Voigt's and Reuss's. A singular
        stiffness has NaN for Reuss's and Hill's.

    Example:
        >>> from torchbiq.applications import elasticity
        >>> round(elasticity.moduli(tb.gallery.isotropic(lam=1.5, mu=1.0)).poisson.item(), 6)
        0.3
    """
    mandel, dtype = _on_strains(A)
    size = mandel.shape[-1]
    scale = divisor(largest_entry(mandel, 2))
    d = 3 if size == 6 else 2
    stiffness = mandel / scale[..., None, None]
    singular = torch.linalg.inv_ex(stiffness.detach()).info != 0
    eye = torch.eye(size, dtype=mandel.dtype, device=mandel.device)
    compliance = torch.linalg.inv(torch.where(singular[..., None, None], eye, stiffness))

    def on_volume_and_shape(matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The mean eigenvalues on dilations and on shears, which are dK and 2G for an isotropic stiffness."""
        volume = matrix[..., :d, :d].sum((-2, -1)) / d
        return volume, (matrix.diagonal(dim1=-2, dim2=-1).sum(-1) - volume) / (size - 1)

    voigt = torch.stack(on_volume_and_shape(stiffness))
    reuss = torch.stack(on_volume_and_shape(compliance)).reciprocal().masked_fill(singular, math.nan)
    fields = []
    for volume, shape in ((voigt + reuss) / 2, voigt, reuss):
        total = (d - 1) * volume + shape
        bulk = scale * volume / d
        shear = scale * shape / 2
        young = scale * (d * volume * shape / total)
        poisson = (volume - shape) / total
        fields += [bulk, shear, young, poisson]
    return Moduli(*(field.to(dtype) for field in fields))


def prestressed(A: FormLike, stress: ArrayLike) -> Tensor:
    """The tensor that waves see in a stressed material.

    Args:
        A: Lagrangian constants, the second derivatives of the energy in Green strain. Constants that were fitted to
            stresses under the load already hold this term.
        stress: the Cauchy stress σ, `(..., d, d)`, in the unit of A. A pressure P is `-P I`.

    Returns:
        `a[i,j,k,l] + δ[i,k] σ[j,l]`, `(..., d, d, d, d)`.

    Example:
        >>> from torchbiq.applications import elasticity
        >>> compressed = elasticity.prestressed(tb.gallery.isotropic(mu=1.0), -0.25 * torch.eye(3))
        >>> round(tb.m_eig(compressed).value.item(), 6)
        0.75
    """
    form = as_form(A)
    sigma = real_tensor(stress, "stress").to(form.scale)
    if sigma.shape[-2:] != (form.n, form.n):
        raise ValueError(
            f"stress must have shape (..., {form.n}, {form.n}), not {tuple(sigma.shape)}. "
            f"A pressure P is -P * eye({form.n})."
        )
    require_broadcast(A=form.batch_shape, stress=sigma.shape[:-2])
    size = require_finite(sigma, 2, "stress")
    bad = largest_entry(sigma - sigma.mT, 2) > _STRESS_ASYMMETRY * size
    if bad.any():
        raise ValueError(f"stress must be a Cauchy stress, which is symmetric, and is not{locate(bad)}.")
    eye = torch.eye(form.m, dtype=sigma.dtype, device=sigma.device)
    return form.to_dense() + eye[:, None, :, None] * sigma[..., None, :, None, :]
