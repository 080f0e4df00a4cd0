"""The random inputs that the papers and the benchmarks share."""

import torch
from torch import Tensor

import torchbiq as tb


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def unit_vectors(count: int, size: int, seed: int = 0) -> Tensor:
    return torch.nn.functional.normalize(normal(count, size, seed=seed), dim=-1)


def uniform_covariance(m: int, n: int, seed: int = 0) -> tb.Form:
    """Qi-Cui Example 7.3: the covariance of 10,000 matrices that are uniform on [0, 10]."""
    return tb.covariance(10 * torch.rand(10_000, m, n, generator=seeded(seed), dtype=torch.float64))


def decaying_samples(count: int, m: int, n: int, seed: int = 0) -> Tensor:
    """float32 samples from two sources, each with correlated rows and columns whose k-th variance is 1/k²."""
    source = seeded(seed)

    def mixing(size: int) -> Tensor:
        return torch.linalg.qr(torch.randn(size, size, generator=source)).Q / torch.arange(1, size + 1)

    return sum(mixing(m) @ torch.randn(count, m, n, generator=source) @ mixing(n).T for _ in range(2))


def sparse_gaussian(m: int, n: int, entries: int, seed: int = 0) -> tb.SparseForm:
    source = seeded(seed)
    indices = torch.stack([torch.randint(size, (entries,), generator=source) for size in (m, n, m, n)])
    return tb.SparseForm(indices, normal(entries, seed=seed + 1), (m, n))


def tangents(count: int) -> Tensor:
    """St Venant-Kirchhoff tangents with λ = 1.5 and μ = 1 at `F = I + 0.2 N(0, 1)`, from their closed form."""
    result = torch.empty(count, 3, 3, 3, 3, dtype=torch.float64)
    eye = torch.eye(3, dtype=torch.float64)
    for F, out in zip((eye + 0.2 * normal(count, 3, 3)).split(2000), result.split(2000), strict=True):
        strain = (F.mT @ F - eye) / 2
        stress = 1.5 * torch.einsum("pii->p", strain)[:, None, None] * eye + 2 * strain
        out.copy_(torch.einsum("ik,pjl->pijkl", eye, stress) + torch.einsum("pik,jl->pijkl", F @ F.mT, eye))
        out.add_(1.5 * torch.einsum("pij,pkl->pijkl", F, F) + torch.einsum("pil,pkj->pijkl", F, F))
    return result


def drucker_prager(direction, hardening, friction, dilatancy, poisson=0.3):
    """Rudnicki and Rice's tangent for a shear modulus of 1. `direction` is the stress deviator, of any size."""
    eye = torch.eye(3, dtype=torch.float64)
    elastic = tb.gallery.isotropic(2 * poisson / (1 - 2 * poisson), 1.0)
    bulk = 2 * (1 + poisson) / (3 - 6 * poisson)
    N = direction / (direction.square().sum((-2, -1), keepdim=True) / 2).sqrt()
    flow = N + bulk * dilatancy * eye
    yield_normal = N + bulk * friction * eye
    modulus = torch.as_tensor(hardening + 1 + friction * dilatancy * bulk, dtype=torch.float64)
    return elastic - flow[..., None, None] * yield_normal[..., None, None, :, :] / modulus[..., None, None, None, None]


def plastic_tangents(count, seed=0):
    """Non-associative tangents under random stresses, on both sides of localization."""
    source = seeded(seed)
    stress = torch.randn(count, 3, 3, generator=source, dtype=torch.float64)
    stress = stress + stress.mT
    deviator = stress - torch.einsum("pii->p", stress)[:, None, None] * torch.eye(3) / 3
    return drucker_prager(deviator, 0.2 * torch.randn(count, generator=source, dtype=torch.float64), 0.6, 0.2)


def materials(count: int, seed: int = 0) -> Tensor:
    """Stiffness matrices in GPa, printed to 0.01: cubic, orthorhombic, monoclinic and triclinic, a few unstable."""
    shear = 40 * (0.8 * normal(count, 1, 1, seed=seed)).exp()
    bulk = 2 * shear * (0.5 * normal(count, 1, 1, seed=seed + 1)).exp()
    kind = torch.arange(count)[:, None, None] % 4
    stretch = (torch.arange(6) < 3).double()
    eye = torch.eye(6, dtype=torch.float64)
    block = stretch.outer(stretch)
    noise = normal(count, 6, 6, seed=seed + 2)
    cubic = noise[:, :1, :1] * eye * stretch + noise[:, :1, 1:2] * eye * (1 - stretch)
    planes = torch.tensor([0, 0, 0, 1, 0, 1.0])
    masks = torch.stack([0 * eye, block.maximum(eye), (planes[:, None] == planes).double(), 1 + 0 * eye])
    change = torch.where(kind == 0, cubic, masks[kind.flatten()] * (noise + noise.mT) / 2)
    return ((bulk - 2 * shear / 3) * block + shear * (eye * (1 + stretch) + 0.35 * change)).round(decimals=2)
