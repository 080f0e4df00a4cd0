"""The random inputs that the papers and the benchmarks share."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchbiq as tb

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_BLOCK = 2000  # tangents built at once, so that building them takes next to no extra memory
_LAME = 1.5  # λ of `tangents`, whose μ is 1


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def unit_vectors(count: int, size: int, seed: int = 0) -> Tensor:
    return torch.nn.functional.normalize(normal(count, size, seed=seed), dim=-1)


def hemisphere(count: int) -> NDArray[np.float64]:
    """Evenly spread directions `(count, 3)` on a Fibonacci spiral, as the peers' scans use."""
    index = np.arange(count) + 0.5
    height = index / count
    radius = np.sqrt(1 - height**2)
    angle = index * _GOLDEN_ANGLE
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], 1)


def uniform_covariance(m: int, n: int, seed: int = 0) -> tb.Form:
    """Qi-Cui Example 7.3: the covariance of 10,000 matrices that are uniform on [0, 10]."""
    return tb.covariance(10 * torch.rand(10_000, m, n, generator=seeded(seed), dtype=torch.float64))


def decaying_samples(count: int, m: int, n: int, seed: int = 0) -> Tensor:
    """float32 samples from two sources, each with correlated rows and columns whose k-th variance is 1/k²."""
    source = seeded(seed)

    def mixing(size: int) -> Tensor:
        rotation = torch.linalg.qr(torch.randn(size, size, generator=source)).Q
        return rotation / torch.arange(1, size + 1)

    def one_source() -> Tensor:
        return mixing(m) @ torch.randn(count, m, n, generator=source) @ mixing(n).T

    return one_source() + one_source()


def sparse_gaussian(m: int, n: int, entries: int, seed: int = 0) -> tb.SparseForm:
    source = seeded(seed)
    indices = torch.stack([torch.randint(size, (entries,), generator=source) for size in (m, n, m, n)])
    return tb.SparseForm(indices, normal(entries, seed=seed + 1), (m, n))


def _trace(matrices: Tensor) -> Tensor:
    return torch.einsum("pii->p", matrices)[:, None, None]


def tangents(count: int) -> Tensor:
    """St Venant-Kirchhoff tangents with λ = 1.5 and μ = 1 at `F = I + 0.2 N(0, 1)`, from their closed form."""
    result = torch.empty(count, 3, 3, 3, 3, dtype=torch.float64)
    eye = torch.eye(3, dtype=torch.float64)
    deformations = eye + 0.2 * normal(count, 3, 3)
    for F, out in zip(deformations.split(_BLOCK), result.split(_BLOCK), strict=True):
        strain = (F.mT @ F - eye) / 2
        stress = _LAME * _trace(strain) * eye + 2 * strain
        out.copy_(torch.einsum("ik,pjl->pijkl", eye, stress) + torch.einsum("pik,jl->pijkl", F @ F.mT, eye))
        out.add_(_LAME * torch.einsum("pij,pkl->pijkl", F, F) + torch.einsum("pil,pkj->pijkl", F, F))
    return result


def drucker_prager(
    direction: Tensor, hardening: Tensor | float, friction: float, dilatancy: float, poisson: float = 0.3
) -> Tensor:
    """Rudnicki and Rice's tangent for a shear modulus of 1. `direction` is the stress deviator, of any size."""
    eye = torch.eye(3, dtype=torch.float64)
    elastic = tb.gallery.isotropic(2 * poisson / (1 - 2 * poisson), 1.0)
    bulk = 2 * (1 + poisson) / (3 - 6 * poisson)
    equivalent_shear = (direction.square().sum((-2, -1), keepdim=True) / 2).sqrt()
    N = direction / equivalent_shear
    flow = N + bulk * dilatancy * eye
    yield_normal = N + bulk * friction * eye
    modulus = torch.as_tensor(hardening + 1 + friction * dilatancy * bulk, dtype=torch.float64)
    plastic = flow[..., None, None] * yield_normal[..., None, None, :, :]
    return elastic - plastic / modulus[..., None, None, None, None]


def plastic_tangents(count: int, seed: int = 0) -> Tensor:
    """Non-associative tangents under random stresses, on both sides of localization."""
    source = seeded(seed)
    stress = torch.randn(count, 3, 3, generator=source, dtype=torch.float64)
    stress = stress + stress.mT
    deviator = stress - _trace(stress) * torch.eye(3) / 3
    hardening = 0.2 * torch.randn(count, generator=source, dtype=torch.float64)
    return drucker_prager(deviator, hardening, friction=0.6, dilatancy=0.2)


def materials(count: int, seed: int = 0) -> Tensor:
    """Stiffness matrices in GPa, printed to 0.01: cubic, orthorhombic, monoclinic and triclinic, a few unstable.

    Each is an isotropic matrix with log-normal moduli, plus noise in the entries that its symmetry leaves free.
    """
    shear = 40 * (0.8 * normal(count, 1, 1, seed=seed)).exp()
    bulk = 2 * shear * (0.5 * normal(count, 1, 1, seed=seed + 1)).exp()
    eye = torch.eye(6, dtype=torch.float64)
    is_stretch = (torch.arange(6) < 3).double()
    stretch_block = is_stretch.outer(is_stretch)

    noise = normal(count, 6, 6, seed=seed + 2)
    on_stretches = noise[:, :1, :1] * eye * is_stretch
    on_shears = noise[:, :1, 1:2] * eye * (1 - is_stretch)
    symmetric = (noise + noise.mT) / 2
    mirror_parity = torch.tensor([0, 0, 0, 1, 0, 1])  # strains couple only if a mirror treats them alike
    cubic = on_stretches + on_shears
    orthorhombic = stretch_block.maximum(eye) * symmetric
    monoclinic = (mirror_parity[:, None] == mirror_parity) * symmetric
    by_symmetry = torch.stack([cubic, orthorhombic, monoclinic, symmetric])
    index = torch.arange(count)
    anisotropy = by_symmetry[index % len(by_symmetry), index]

    lame = bulk - 2 * shear / 3
    per_shear = eye * (1 + is_stretch) + 0.35 * anisotropy
    return (lame * stretch_block + shear * per_shear).round(decimals=2)
