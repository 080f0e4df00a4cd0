"""Ill-conditioned tensors whose minimum is known by construction.

A function that draws several times uses the seeds from `10 * seed` on, so that no two seeds share a draw.
"""

import torch
from torch import Tensor

import torchbiq as tb
from experiments.inputs import normal, seeded, unit_vectors


def _uniform(*shape: int, seed: int) -> Tensor:
    return torch.rand(shape, generator=seeded(seed), dtype=torch.float64)


def _squares_vanishing_at(factors: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """`Σ (xᵀF[t]y)²` as a tensor, after each factor `F[t]` has lost its part along the given `x ⊗ y`."""
    product = (x[:, :, None] * y[:, None])[:, None]
    along = (factors * product).sum((2, 3), keepdim=True)
    factors = factors - product * along
    return torch.einsum("ptij,ptkl->pijkl", factors, factors)


def incompressible(count: int, bulk: float, m: int = 3, n: int = 3, seed: int = 0) -> tuple[Tensor, Tensor]:
    """`c I + Σ (xᵀF[t]y)²` and c, with every `F[t]` orthogonal to one `x ⊗ y`, and the first near `√bulk I`."""
    factors = normal(count, m + n + 1, m, n, seed=10 * seed)
    factors[:, 0] += bulk**0.5 * torch.eye(m, n, dtype=torch.float64)
    size = 0.02 + 0.28 * _uniform(count, seed=10 * seed + 1)
    c = size * normal(count, seed=10 * seed + 2).sign()
    x = unit_vectors(count, m, 10 * seed + 3)
    y = unit_vectors(count, n, 10 * seed + 4)
    squares = _squares_vanishing_at(factors, x, y)
    return squares + c[:, None, None, None, None] * tb.identity(m, n), c


def narrow_basins(count: int, squares: int = 0, weight: float = 0.5, seed: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """`Σ d[a,b] (p[a]·x)² (q[b]·y)²` plus squares that vanish at its minimiser; the least d; the largest."""
    d = _uniform(count, 3, 3, seed=10 * seed) ** 4 * torch.tensor([1, 50, 20])
    p = torch.linalg.qr(normal(count, 3, 3, seed=10 * seed + 1)).Q
    q = torch.linalg.qr(normal(count, 3, 3, seed=10 * seed + 2)).Q
    A = torch.einsum("pab,pai,pak->pbik", d, p, p)
    A = torch.einsum("pbik,pbj,pbl->pijkl", A, q, q)
    least, place = d.flatten(1).min(1)
    rows = torch.arange(count)
    factors = weight * normal(count, squares, 3, 3, seed=10 * seed + 3)
    x = p[rows, place // 3]
    y = q[rows, place % 3]
    return A + _squares_vanishing_at(factors, x, y), least, d.amax((1, 2))


def badly_scaled_samples(m: int, n: int, loud: float = 50, count: int = 400, seed: int = 0) -> Tensor:
    """Samples `(count, m, n)` with correlated rows and columns, and one row `loud` times the others."""
    left = normal(m, m, seed=10 * seed) / m**0.5
    right = normal(n, n, seed=10 * seed + 1) / n**0.5
    signal = left @ normal(count, m, n, seed=10 * seed + 2) @ right
    samples = signal + 0.1 * normal(count, m, n, seed=10 * seed + 3)
    samples[:, 0] *= loud
    return samples


def fibres(count: int, families: int, stiffness: float, d: int = 3, seed: int = 0) -> Tensor:
    """An isotropic matrix of shear modulus 1, with fibres in random directions that are up to that stiff."""
    axes = unit_vectors(count * families, d, 10 * seed).view(count, families, d)
    moduli = stiffness ** (0.3 + 0.7 * _uniform(count, families, seed=10 * seed + 1))
    matrix = tb.gallery.isotropic(100.0, 1.0)[:d, :d, :d, :d]
    return matrix + torch.einsum("pf,pfi,pfj,pfk,pfl->pijkl", moduli, axes, axes, axes, axes)


def past_onset(A: Tensor, by: float, seed: int = 0) -> Tensor:
    """Tangents under a random stress, and the pressure that makes their smallest M-eigenvalue `-by`."""
    d = A.shape[-1]
    stress = 0.1 * normal(len(A), d, d, seed=10 * seed + 2)
    A = A + torch.einsum("ik,pjl->pijkl", torch.eye(d, dtype=A.dtype), stress + stress.mT)
    pressure = tb.certify(A, tol=1e-12).upper + by
    return A - pressure.view(-1, 1, 1, 1, 1) * tb.identity(d, d)


def neo_hookean(count: int, bulk: float, seed: int = 0) -> Tensor:
    """Tangents of `(|F|² - 3)/2 - ln J + bulk/2 (J - 1)²` at isochoric F, whose minimum is 1."""
    F = torch.eye(3, dtype=torch.float64) + 0.2 * normal(count, 3, 3, seed=seed)
    volume = F.det().abs()[:, None, None]
    G = torch.linalg.inv(F / volume ** (1 / 3)).mT
    return tb.identity(3, 3) + bulk * torch.einsum("pij,pkl->pijkl", G, G) + torch.einsum("pil,pkj->pijkl", G, G)
