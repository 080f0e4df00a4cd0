"""Strain energies. A 2 × 2 deformation gradient is plane strain."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

#: A strain energy: one deformation gradient `(d, d)` to a scalar, written in torch.
Energy = Callable[[Tensor], Tensor]
#: A material constant. The tangent is differentiable in one that is a tensor.
Constant = float | Tensor


class Analytic:
    """One of our own energies that is analytic wherever it is finite, so that its derivatives need no check."""

    def __init__(self, energy: Energy) -> None:
        self._energy = energy

    def __call__(self, F: Tensor) -> Tensor:
        return self._energy(F)


def _in_space(F: Tensor) -> Tensor:
    if F.shape not in ((2, 2), (3, 3)):
        raise ValueError(f"This energy takes F of shape (3, 3) or (2, 2), not {tuple(F.shape)}.")
    if len(F) == 3:
        return F
    return torch.nn.functional.pad(F, (0, 1, 0, 1)) + torch.diag(torch.arange(3, device=F.device) == 2)


def _log_volume(F: Tensor) -> Tensor:
    """ln J, by way of a root so that its derivatives too are NaN where the material is turned inside out."""
    return 2 * torch.det(_in_space(F)).sqrt().log()


def st_venant_kirchhoff(lam: Constant, mu: Constant) -> Energy:
    """`W = λ/2 (tr E)² + μ tr E²`, with `E = (FᵀF - I)/2`.

    Args:
        lam, mu: the Lamé constants at F = I.

    Returns:
        W as a function of one deformation gradient, for `tangent` and `ellipticity_limit`.
    """

    def energy(F: Tensor) -> Tensor:
        strain = (F.mT @ F - torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)) / 2
        trace = strain.diagonal(dim1=-2, dim2=-1).sum(-1)
        return lam / 2 * trace**2 + mu * strain.square().sum((-2, -1))

    return Analytic(energy)


def neo_hookean(lam: Constant, mu: Constant) -> Energy:
    """`W = μ/2 (|F|² - 3) - μ ln J + λ/2 (J - 1)²`, with `J = det F`. It is polyconvex for `λ >= 0`.

    Args:
        lam, mu: the Lamé constants at F = I.

    Returns:
        W as a function of one deformation gradient, for `tangent` and `ellipticity_limit`.
    """

    def energy(F: Tensor) -> Tensor:
        F = _in_space(F)
        stretching = mu / 2 * (F.square().sum() - 3)
        pressure = mu * _log_volume(F)  # leaves F = I free of stress
        volumetric = lam / 2 * (torch.det(F) - 1) ** 2
        return stretching - pressure + volumetric

    return Analytic(energy)


def mooney_rivlin(c10: Constant, c01: Constant, bulk: Constant) -> Energy:
    """`W = c10 (I₁ - 3) + c01 (I₂ - 3) + bulk/2 (J - 1)²`, in the invariants of `J^(-2/3) FᵀF`.

    Args:
        c10, c01: the weights of the two invariants. The shear modulus is `2 (c10 + c01)`.
        bulk: the bulk modulus.

    Returns:
        W as a function of one deformation gradient, for `tangent` and `ellipticity_limit`.
    """

    def energy(F: Tensor) -> Tensor:
        F = _in_space(F)
        J = torch.det(F)
        C = J ** (-2 / 3) * F.mT @ F
        first = C.diagonal().sum()
        second = (first**2 - C.square().sum()) / 2
        isochoric = c10 * (first - 3) + c01 * (second - 3)
        return isochoric + bulk / 2 * (J - 1) ** 2

    return Analytic(energy)


def ogden(mu: Sequence[Constant] | Tensor, alpha: Sequence[Constant] | Tensor, bulk: Constant) -> Energy:
    """`W = Σ_p mu[p]/alpha[p] (Σ_i s[i]^alpha[p] - 3) + bulk/2 (J - 1)²`, in the stretches s of `J^(-1/3) F`.

    This is Ogden's own scaling, in which the shear modulus is `Σ mu[p] alpha[p] / 2`.

    Args:
        mu, alpha: the modulus and the exponent of each term.
        bulk: the bulk modulus.

    Returns:
        W as a function of one deformation gradient, for `tangent` and `ellipticity_limit`.
    """
    if len(mu) != len(alpha) or not len(mu) or any(exponent == 0 for exponent in alpha):
        raise ValueError("mu and alpha must hold as many terms, at least one, and no alpha may be 0.")

    def energy(F: Tensor) -> Tensor:
        F = _in_space(F)
        J = torch.det(F)
        stretches = J ** (-1 / 3) * torch.linalg.svdvals(F)
        terms = (mu[p] / alpha[p] * ((stretches ** alpha[p]).sum() - 3) for p in range(len(mu)))
        return sum(terms, bulk / 2 * (J - 1) ** 2)

    return energy


def hencky(lam: Constant, mu: Constant) -> Energy:
    """`W = μ Σ (ln s[i])² + λ/2 (ln J)²`, in the principal stretches s.

    Args:
        lam, mu: the Lamé constants at F = I.

    Returns:
        W as a function of one deformation gradient, for `tangent` and `ellipticity_limit`.
    """

    def energy(F: Tensor) -> Tensor:
        strains = torch.linalg.svdvals(F).log()
        return mu * strains.square().sum() + lam / 2 * _log_volume(F) ** 2

    return energy
