"""Standard problems on manifolds, each with a known least value. Every function makes a `batch` of instances."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import torchbiq as tb
from experiments.inputs import normal, seeded
from torchbiq.manifolds import geoopt

#: The least known Coulomb energies of so many charges on a sphere (Wales and Ulker, 2006).
THOMSON_ENERGIES = {12: 49.165253058, 100: 4448.350634331}
_NEIGHBOURS = 5  # on each side of a vertex, in `max_cut`'s graphs
_ROTATION_NOISE = 0.3  # of the generators that perturb the start of `rotations`


@dataclass
class Problem:
    """`cost(*start, *data)` has a value for each instance, and every tensor leads with the batch."""

    manifolds: tuple[str, ...]
    start: tuple[Tensor, ...]
    cost: Callable[..., Tensor]
    data: tuple[Tensor, ...]
    least: Tensor

    def geoopt_manifolds(self) -> tuple:
        frames = dict.fromkeys(("stiefel", "rotations", "unitary"), tb.manifolds.Stiefel())
        spheres = dict.fromkeys(("sphere", "spheres"), tb.manifolds.Sphere("projection"))
        others = {"grassmann": tb.manifolds.Grassmann(), "positive definite": geoopt.SymmetricPositiveDefinite()}
        by_name = frames | spheres | others | {"flat": None}
        return tuple(by_name[name] for name in self.manifolds)

    def gap(self, *points: Tensor) -> Tensor:
        """How far each value is above the least: relatively, if that is beyond 1."""
        with torch.no_grad():
            return (self.cost(*points, *self.data) - self.least) / self.least.abs().clamp_min(1)


def _gaussian(*shape: int, seed: int, is_complex: bool = False) -> Tensor:
    if is_complex:
        return torch.view_as_complex(normal(*shape, 2, seed=seed)) / math.sqrt(2)
    return normal(*shape, seed=seed)


def _units(*shape: int, seed: int, is_complex: bool = False) -> Tensor:
    vectors = _gaussian(*shape, seed=seed, is_complex=is_complex)
    return vectors / vectors.norm(dim=-1, keepdim=True)


def _frames(*shape: int, seed: int, is_complex: bool = False) -> Tensor:
    return torch.linalg.qr(_gaussian(*shape, seed=seed, is_complex=is_complex)).Q.contiguous()


def _hermitian(*shape: int, seed: int, is_complex: bool = False) -> Tensor:
    matrices = _gaussian(*shape, shape[-1], seed=seed, is_complex=is_complex)
    return (matrices + matrices.mH) / 2


def _decay(count: int, condition: float) -> Tensor:
    return torch.logspace(0, -math.log10(condition), count, dtype=torch.float64)


def _descending_weights(count: int) -> Tensor:
    return torch.arange(count, 0, -1, dtype=torch.float64) / count


def _zeros(batch: tuple[int, ...]) -> Tensor:
    return torch.zeros(batch, dtype=torch.float64)


def subspace(batch=(), n=500, p=10) -> Problem:
    """The dominant invariant subspace of a symmetric matrix."""
    A = _hermitian(*batch, n, seed=0) / math.sqrt(n)

    def cost(X, A):
        return -(X * (A @ X)).sum((-2, -1))

    least = -torch.linalg.eigvalsh(A)[..., -p:].sum(-1)
    return Problem(("grassmann",), (_frames(*batch, n, p, seed=1),), cost, (A,), least)


def brockett(batch=(), n=200, p=10) -> Problem:
    """The lowest eigenvectors, in their order."""
    A = _hermitian(*batch, n, seed=2) / math.sqrt(n)
    weights = _descending_weights(p)

    def cost(X, A):
        return (X * (A @ X) * weights).sum((-2, -1))

    least = torch.linalg.eigvalsh(A)[..., :p] @ weights
    return Problem(("stiefel",), (_frames(*batch, n, p, seed=3),), cost, (A,), least)


def procrustes(batch=(), n=100, p=10, condition=30) -> Problem:
    """The frame with `AX = B`. There are other local minima."""
    A = _decay(n, condition)[:, None] * _frames(*batch, n, n, seed=4)
    B = A @ _frames(*batch, n, p, seed=5)

    def cost(X, A, B):
        return (A @ X - B).square().sum((-2, -1))

    return Problem(("stiefel",), (_frames(*batch, n, p, seed=6),), cost, (A, B), _zeros(batch))


def joint_diagonalization(batch=(), n=30, matrices=20) -> Problem:
    """The common eigenvectors of commuting matrices, by the squares off their diagonals."""
    basis = _frames(*batch, 1, n, n, seed=7)
    spectra = normal(*batch, matrices, 1, n, seed=8) / math.sqrt(n)
    off_diagonal = 1 - torch.eye(n, dtype=torch.float64)

    def cost(X, C):
        X = X.unsqueeze(-3)
        return (X.mT @ C @ X * off_diagonal).square().sum((-3, -2, -1))

    start = _frames(*batch, n, n, seed=9)
    return Problem(("stiefel",), (start,), cost, ((basis * spectra) @ basis.mT,), _zeros(batch))


def karcher_mean(batch=(), n=20, matrices=20, spread=3.0) -> Problem:
    """Of positive definite matrices that lie in opposite pairs around a known one."""
    center_factor = _frames(*batch, 1, n, n, seed=10) / _decay(n, 10)
    logarithms = _hermitian(*batch, matrices // 2, n, seed=11) * spread / math.sqrt(2 * n)
    logarithms = torch.cat([logarithms, -logarithms], -3)
    whiteners = torch.linalg.inv(center_factor @ torch.linalg.matrix_exp(logarithms / 2))

    def cost(X, W):
        X = (X + X.mT).unsqueeze(-3) / 2
        return torch.linalg.eigvalsh(W @ X @ W.mT).log().square().sum((-2, -1)) / (2 * matrices)

    start = torch.eye(n, dtype=torch.float64).repeat(*batch, 1, 1)
    least = logarithms.square().sum((-3, -2, -1)) / (2 * matrices)
    return Problem(("positive definite",), (start,), cost, (whiteners,), least)


def max_cut(batch=(), n=800, rank=20) -> Problem:
    """Burer and Monteiro's relaxation. For a circulant graph, the Laplacian's largest eigenvalue gives its value."""
    offsets = 1 + normal(*batch, n // 2 - 1, seed=12).topk(_NEIGHBOURS).indices
    vertices = torch.arange(n)
    is_ahead = ((vertices[:, None] - vertices) % n)[..., None] == offsets[..., None, None, :]
    one_way = is_ahead.any(-1).double()
    laplacian = 2 * _NEIGHBOURS * torch.eye(n, dtype=torch.float64) - one_way - one_way.mT

    def cost(Y, L):
        return -(Y * (L @ Y)).sum((-2, -1)) / (4 * n)

    least = -torch.linalg.eigvalsh(laplacian)[..., -1] / 4
    return Problem(("spheres",), (_units(*batch, n, rank, seed=13),), cost, (laplacian,), least)


def completion(batch=(), n=300, rank=5, seen=0.2, condition=10) -> Problem:
    """A matrix `UWᵀ` of low rank from some of its entries, starting at their truncated SVD."""
    matrix = _frames(*batch, n, rank, seed=14) * _decay(rank, condition) @ _frames(*batch, n, rank, seed=15).mT
    mask = (torch.rand(*batch, n, n, generator=seeded(16)) < seen).double()
    left, values, right = torch.linalg.svd(matrix * mask / seen)
    start = (left[..., :rank].contiguous(), (right.mT * values[..., None, :])[..., :rank].contiguous())

    def cost(U, W, matrix, mask):
        return (mask * (U @ W.mT - matrix)).square().sum((-2, -1)) / seen

    return Problem(("stiefel", "flat"), start, cost, (matrix, mask), _zeros(batch))


def rotations(batch=(), n=500, loops=500) -> Problem:
    """Rotations from the relative ones along a chain and its loop closures. Turning them all changes nothing."""
    truth = _frames(*batch, n, 3, 3, seed=17)
    truth = truth * torch.linalg.det(truth)[..., None, None]
    chain = torch.arange(n).unfold(0, 2, 1)
    tails, heads = torch.cat([chain, torch.randint(n, (loops, 2), generator=seeded(18))]).T
    relative = truth[..., tails, :, :] @ truth[..., heads, :, :].mT
    noise = _ROTATION_NOISE * normal(*batch, n, 3, 3, seed=19)

    def cost(X, relative):
        return (X[..., tails, :, :] - relative @ X[..., heads, :, :]).square().sum((-3, -2, -1)) / 2

    start = truth @ torch.linalg.matrix_exp(noise - noise.mT)
    return Problem(("rotations",), (start,), cost, (relative,), _zeros(batch))


def thomson(batch=(), n=100) -> Problem:
    """Charges on a sphere. A hundred have many local minima."""
    first, second = torch.triu_indices(n, n, 1)

    def cost(X):
        cosines = (X @ X.mT)[..., first, second]
        return (2 - 2 * cosines).rsqrt().sum(-1) / n

    return Problem(("spheres",), (_units(*batch, n, 3, seed=20),), cost, (), _zeros(batch) + THOMSON_ENERGIES[n] / n)


def phase_retrieval(batch=(), n=128, measurements=1024) -> Problem:
    """A complex unit vector from the squared moduli of its images. Its phase is free."""
    A = _gaussian(*batch, measurements, n, seed=21, is_complex=True)

    def intensities(z, A):
        image = (A @ z[..., None])[..., 0]
        return image.real**2 + image.imag**2

    def cost(z, A, measured):
        return (intensities(z, A) - measured).square().mean(-1)

    measured = intensities(_units(*batch, n, seed=22, is_complex=True), A)
    return Problem(("sphere",), (_units(*batch, n, seed=23, is_complex=True),), cost, (A, measured), _zeros(batch))


def gate_synthesis(batch=(), n=16) -> Problem:
    """Brockett's cost on the unitary group."""
    H = _hermitian(*batch, n, seed=25, is_complex=True)
    weights = _descending_weights(n)

    def cost(U, H):
        return ((U.conj() * (H @ U)).real * weights).sum((-2, -1))

    start = _frames(*batch, n, n, seed=26, is_complex=True)
    return Problem(("unitary",), (start,), cost, (H,), torch.linalg.eigvalsh(H) @ weights)


def laplacian(batch=(), n=1000) -> Problem:
    """The ground state of a string. The Hessian's condition grows as n²."""
    scale = ((n + 1) / math.pi) ** 2

    def cost(x):
        return scale * torch.nn.functional.pad(x, (1, 1)).diff().square().sum(-1)

    least = scale * (2 * math.sin(math.pi / (2 * n + 2))) ** 2
    return Problem(("sphere",), (_units(*batch, n, seed=24),), cost, (), _zeros(batch) + least)


#: The families, with the sizes of one instance in a batch.
SMALL_SIZES = {
    subspace: {"n": 30, "p": 3},
    brockett: {"n": 20, "p": 4},
    procrustes: {"n": 10, "p": 3, "condition": 5},
    joint_diagonalization: {"n": 6, "matrices": 8},
    karcher_mean: {"n": 5, "matrices": 8},
    max_cut: {"n": 30, "rank": 6},
    completion: {"n": 20, "rank": 2, "seen": 0.6, "condition": 2},
    rotations: {"n": 10, "loops": 10},
    thomson: {"n": 12},
    phase_retrieval: {"n": 8, "measurements": 96},
}
