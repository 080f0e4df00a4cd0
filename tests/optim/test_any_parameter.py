"""L-BFGS and CG beyond real spheres, against closed forms."""

import copy

import pytest
import torch

from tests.optim.support import on, rosenbrock, solve
from tests.support import close, orthogonal, randn, unit
from torchbiq.manifolds import Sphere, SphereProduct, geoopt
from torchbiq.optim import RiemannianCG, RiemannianLBFGS

pytestmark = [
    pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG]),
    pytest.mark.filterwarnings("ignore:.*jit"),
]


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("energy", [1e-20, 1.0, 1e20])
def test_least_squares_in_any_unit_and_from_its_own_answer(kind, length, energy):
    X, y, w = randn(30, 5), randn(30, seed=1), on(None, length * randn(5))
    for _ in range(2):
        solve(kind, [w], lambda: energy * (X @ w / length - y).square().sum())
        close(w / length, torch.linalg.lstsq(X, y).solution, 1e-8)


def test_a_minimum_at_the_origin_and_scalar_parameters(kind):
    x, each, one = on(None, randn(4)), on(None, randn(3)), on(None, randn(1)[0])
    solve(kind, [x, one], lambda: (torch.arange(1, 5) * x**2).sum() + one**2)
    solve(kind, [each], lambda: (each - torch.arange(3)).cosh())
    close(torch.cat([x, one[None], each - torch.arange(3)]), 0)


@pytest.mark.parametrize(
    "manifold", [geoopt.Stiefel(), geoopt.Stiefel(canonical=False), geoopt.EuclideanStiefelExact()]
)
@pytest.mark.parametrize("batch", [(), (3,)])
def test_ordered_eigenvectors_on_stiefel(kind, manifold, batch):
    Q, weights = orthogonal(*batch, 7), torch.tensor([3.0, 2, 1])
    M, X = Q * torch.arange(7) @ Q.mT, on(manifold, orthogonal(*batch, 7, seed=1)[..., :3])
    solve(kind, [X], lambda: (X * (M @ X) * weights).sum((-2, -1)))
    close((X.mT @ Q[..., :3]).abs(), torch.eye(3), 1e-7)


def power(M, exponent):
    values, vectors = torch.linalg.eigh(M)
    return vectors * values[..., None, :] ** exponent @ vectors.mT


@pytest.mark.parametrize("batch", [(), (3,)])
def test_the_karcher_mean_of_two_matrices_is_their_geometric_mean(kind, batch):
    factors, manifold = randn(2, *batch, 3, 3), geoopt.SymmetricPositiveDefinite()
    A, B = ends = factors @ factors.mT + 0.1 * torch.eye(3)
    X, whiten = on(manifold, (A + B) / 2), power(ends, -0.5)
    solve(kind, [X], lambda: torch.linalg.eigvalsh(whiten @ X @ whiten).log().square().sum((0, -1)))
    close(X, power(A, 0.5) @ power(whiten[0] @ B @ whiten[0], 0.5) @ power(A, 0.5), 1e-7)


@pytest.mark.parametrize(
    "manifold",
    [
        geoopt.PoincareBall(0.7),
        geoopt.PoincareBallExact(),
        geoopt.Lorentz(2.0),
        geoopt.Scaled(geoopt.PoincareBall(), 3.0),
        geoopt.SphereProjection(),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
@pytest.mark.parametrize("batch", [(), (4,)])
def test_the_mean_of_two_points_is_halfway_between_them(kind, manifold, batch):
    manifold = copy.deepcopy(manifold).double()
    start, *ends = manifold.projx(0.6 * unit(3, *batch, 3))
    x = on(manifold, start)
    solve(kind, [x], lambda: sum(manifold.dist(x, end) ** 2 for end in ends))
    close(torch.stack([manifold.dist(x, end) for end in ends]), manifold.dist(*ends) / 2, 1e-6)
    assert manifold.check_point_on_manifold(x)


@pytest.mark.parametrize("manifold", [Sphere(), Sphere("projection"), geoopt.Sphere()])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_hermitian_eigenvalue(kind, manifold, batch):
    H = randn(*batch, 6, 6, dtype=torch.complex128)
    H, z = H + H.mH, on(manifold, randn(*batch, 6, seed=1, dtype=torch.complex128))

    def energy():
        return torch.einsum("...i,...ij,...j->...", z.conj(), H, z).real

    solve(kind, [z], energy)
    close(energy(), torch.linalg.eigvalsh(H)[..., 0])


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_mixture_finds_its_nearest_points_and_resumes_exactly(kind, batch):
    product = geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.Stiefel(), (3, 2)), (geoopt.Euclidean(), 2))
    plane = geoopt.Sphere(intersection=torch.eye(3).double()[:, :2])
    layout = [
        (None, (2,), torch.complex128),
        (Sphere(), (5, 3), None),
        (product, (2, 11), None),
        (SphereProduct(2, 3), (5,), None),
        (plane, (3,), None),
    ]

    def nearest(seed):
        points = [randn(*batch, *shape, seed=seed, dtype=dtype or torch.float64) for _, shape, dtype in layout]
        return points, [m.projx(p) if m else p for (m, _, _), p in zip(layout, points, strict=True)]

    (targets, expected), runs = nearest(1), []
    for interrupted in (False, True):
        params = [on(manifold, start) for (manifold, _, _), start in zip(layout, nearest(2)[1], strict=True)]

        def loss(params=params):
            return sum((p - t).abs().square().flatten(len(batch)).sum(-1) for p, t in zip(params, targets, strict=True))

        optimizer = kind(params, max_iter=4)
        for _ in range(2):
            optimizer.step(loss)
            if interrupted:
                state, optimizer = optimizer.state_dict(), kind(params)
                optimizer.load_state_dict(state)
        runs.append([p.detach().clone() for p in params])
    torch.testing.assert_close(*runs, rtol=0, atol=0)
    solve(kind, params, loss)
    torch.testing.assert_close([p.data for p in params], expected, rtol=0, atol=1e-7)


def test_a_row_of_a_manifold_equals_the_same_problem_alone(kind):
    def run(rows):
        X, target = on(geoopt.Stiefel(), orthogonal(3, 5)[rows, :, :2]), randn(3, 5, 2, seed=1)[rows]
        kind([X], max_iter=6).step(lambda: (X - target).square().sum((-2, -1)))
        return X

    close(run(slice(None))[1], run(1), 1e-11)


@pytest.mark.parametrize("size", [8, 5000])
def test_a_lone_problem_equals_its_row_of_a_batch(kind, size):
    def run(rows):
        x, w = on(Sphere(), unit(2, size, 2)[rows]), on(None, randn(2, 3)[rows])
        options = {"blockwise": True} if kind is RiemannianLBFGS else {}
        kind([x, w], max_iter=8, **options).step(lambda: (x * randn(size, 2)).exp().mean((-2, -1)) + rosenbrock(w))
        return torch.cat([x.flatten(-2), w], -1)

    close(run(slice(None))[1], run(1), 1e-9)
