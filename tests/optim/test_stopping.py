"""Stopped is not converged."""

import itertools

import pytest
import torch

import torchbiq as tb
from tests.optim.support import on, rosenbrock, solve
from tests.support import close, orthogonal, randn, unit
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import PAM, EquationCG, RiemannianCG, RiemannianLBFGS, Status

either = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])


@either
@pytest.mark.parametrize(("gap", "dtype"), [(1e-2, torch.float64), (1e-6, torch.float64), (1e-2, torch.float32)])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_steep_start_does_not_loosen_the_tolerance(kind, gap, dtype, batch):
    start = unit(*batch, 6, 3)
    start[..., 1, :] = Sphere().projx(start[..., 0, :] + gap * unit(3, seed=1))
    x = on(Sphere(), start.to(dtype))

    def energy():
        return torch.stack([torch.pdist(points).pow(-6).sum() for points in x.view(-1, 6, 3)]).view(batch)

    solve(kind, [x], energy)
    close(energy(), 1.546875, 1e-5)


@either
def test_a_steep_flat_start(kind):
    x = on(None, torch.tensor([60.0, -3], dtype=torch.float64))
    solve(kind, [x], lambda: x.cosh().sum())
    close(x, 0)


@either
def test_the_floor_of_a_steep_valley_is_no_minimum_in_float32(kind):
    x = on(None, torch.tensor([10.0, 100.0]))
    solve(kind, [x], lambda: rosenbrock(x))
    close(x, 1, 0.02)


@either
@pytest.mark.parametrize(("steepness", "dtype"), [(1e10, torch.float32), (1e18, torch.float64)])
def test_a_given_tolerance_holds_in_a_valley_narrower_than_rounding(kind, steepness, dtype):
    axes, centre = torch.linalg.qr(randn(20, 2, 2)).Q.to(dtype), randn(20, 2, 1, seed=1).to(dtype)
    x, weights = on(None, randn(20, 2, 1, seed=2).to(dtype)), torch.tensor([steepness, 1], dtype=dtype)

    def loss():
        return (axes @ (x - centre))[..., 0].square() @ weights

    optimizer = kind([x], max_iter=200, tol=1e-3)
    optimizer.step(loss)
    on_the_floor = loss() > 1e-3
    assert on_the_floor.any()
    assert not optimizer.converged[on_the_floor].any()


@either
@pytest.mark.parametrize("noise", [0, 1e-4, 1e-3, 1e-2])
def test_a_close_fit_converges_in_float32(kind, noise):
    X, w = randn(50, 4).float(), on(None, torch.zeros(4))
    y = X @ torch.arange(4.0) + noise * randn(50, seed=1).float()
    solve(kind, [w], lambda: (X @ w - y).square().mean(), steps=15)
    close(w, torch.linalg.lstsq(X, y).solution, 1e-4)


def test_a_large_first_residual_does_not_loosen_a_root():
    w = torch.tensor([1e12, 3e11], dtype=torch.float64)
    solve(EquationCG, [w], lambda: 0.7 * w + 0.1 * w.sin() - 1)
    close(0.7 * w + 0.1 * w.sin(), 1)


@either
def test_a_kink_or_a_wrong_gradient_is_not_converged(kind):
    x = on(None, randn(3))

    def uphill():
        x.grad = -2 * x.detach()
        return x.detach().square().sum()

    for closure in (uphill, lambda: (x - 0.3).abs().sum() + 0.5 * x.sum()):
        optimizer = kind([x], max_iter=300)
        optimizer.step(closure)
        assert optimizer.status != Status.CONVERGED


def brown(x):
    """Moré, Garbow and Hillstrom's badly scaled function 4, whose least value is 0."""
    return (x[..., 0] - 1e6) ** 2 + (x[..., 1] - 2e-6) ** 2 + (x[..., 0] * x[..., 1] - 2) ** 2


def saturation(b):
    """The misfit of a curve whose two parameters differ by six orders of magnitude."""
    t = torch.linspace(80, 760, 14)
    return (b[..., :1] * -(-b[..., 1:] * t).expm1() - 240 * -(-5.5e-4 * t).expm1()).square().sum(-1)


@either
@pytest.mark.parametrize(("loss", "start"), [(brown, [1.0, 1.0]), (saturation, [500, 1e-4])])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_badly_scaled_valley_is_followed_to_its_end_in_float32(kind, loss, start, batch):
    x = on(None, torch.tensor(start).expand(*batch, 2))
    optimizer = kind([x], max_iter=2000)
    optimizer.step(lambda: loss(x))
    assert optimizer.converged.all()
    close(loss(x), 0, 1e-2)


@either
@pytest.mark.parametrize(("steepness", "dtype"), [(1e7, torch.float32), (1e17, torch.float64)])
def test_a_start_on_the_floor_of_a_narrow_valley_is_no_minimum(kind, steepness, dtype):
    angles = torch.linspace(0.1, 3, 20, dtype=torch.float64)
    across = torch.stack([angles.cos(), angles.sin()], 1)
    along = torch.stack([-angles.sin(), angles.cos()], 1)
    x = on(None, (1 + along).to(dtype))

    def loss():
        offset = x.double() - 1
        return steepness * (offset * across).sum(1) ** 2 + (offset * along).sum(1) ** 2

    optimizer = kind([x], max_iter=200)
    optimizer.step(loss)
    close(loss(), 0, 1e-3)


@either
def test_a_loss_that_falls_to_zero_is_not_probed_for_ever(kind):
    M = randn(20, 3) @ randn(3, 20, seed=1)
    factors = on(None, randn(2, 20, 3, seed=2) / 10)
    calls = []

    def closure():
        calls.append(None)
        return (factors[0] @ factors[1].T - M).square().sum()

    optimizer = solve(kind, [factors], closure, max_iter=1000, steps=1)
    assert len(calls) <= optimizer.iterations + 20


@either
def test_a_rate_of_zero_moves_nothing_even_from_a_valleys_floor(kind):
    start = torch.tensor([1.0, 0.0])
    x = on(None, start)
    optimizer = kind([x])
    optimizer.param_groups[0]["lr"] = 0
    optimizer.step(lambda: 1e8 * (x[0] + x[1] - 1) ** 2 + x[0] ** 2)
    assert torch.equal(x, start)
    assert not optimizer.converged


@either
@pytest.mark.parametrize("tol", [None, 0.0])
def test_a_solved_table_of_rotations_stops_in_float32(kind, tol):
    truth = orthogonal(300, 3)
    first = torch.arange(600) % 300
    second = torch.cat([first[:300].roll(1), randn(300).argsort()])
    relative = (truth[first] @ truth[second].mT).float()
    noise = 0.3 * randn(300, 3, 3, seed=1)
    X = on(geoopt.EuclideanStiefel(), (truth @ torch.linalg.matrix_exp(noise - noise.mT)).float())
    optimizer = kind([X], max_iter=500, tol=tol)
    optimizer.step(lambda: (X[first] - relative @ X[second]).square().sum())
    assert optimizer.status == (Status.CONVERGED if tol is None else Status.STALLED)
    close(X[first], relative @ X[second], 1e-4)


@pytest.mark.parametrize(
    ("kind", "manifold"),
    [(PAM, Sphere()), *itertools.product([RiemannianLBFGS, RiemannianCG], [None, Sphere(), geoopt.Stiefel()])],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_stray_detach_ends_stalled(kind, manifold, dtype):
    factors = randn(20, 10, 10).to(dtype)
    A = factors @ factors.mT / 10
    B = randn(20, 10, 2, seed=1).to(dtype)
    x = on(manifold, orthogonal(20, 10, seed=2)[..., :2].to(dtype))
    optimizer = kind([x], max_iter=300)
    optimizer.step(lambda: (x.detach() * (A @ x) + B * x).sum((1, 2)))
    # This field is the gradient of another loss, and a run may reach that one's minimum.
    assert (optimizer.status != Status.RUNNING).all()
    assert (optimizer.status == Status.STALLED).sum() >= 10
    field = (A @ x + B).flatten(1).norm(dim=1)
    assert (optimizer.residual < 1e-3 * (field + x.flatten(1).norm(dim=1)))[optimizer.converged].all()


@either
def test_a_start_whose_loss_is_near_0_by_chance_does_not_excuse_climbing(kind):
    x = on(None, randn(500, 4).float())
    kind([x], max_iter=300).step(lambda: (300 * x).sin().sum(-1))
    close((300 * x).sin(), -1, 1e-4)
    assert x.abs().max() < 100


@either
def test_gains_too_small_for_the_value_to_show_are_still_pursued(kind):
    weights = torch.logspace(0, 3, 100, dtype=torch.float64)
    x = on(Sphere(), unit(100))
    for tol in (1e-4, 1e-9):
        optimizer = kind([x], max_iter=20_000, tol=tol)
        optimizer.step(lambda: 1e6 + x @ (weights * x))
        assert optimizer.converged


@either
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_start_where_eigh_has_no_gradient(kind, batch):
    target = torch.linalg.matrix_exp(tb.symmetrize_tensor(randn(*batch, 3, 3), 2) / 2)
    for manifold in (None, geoopt.SymmetricPositiveDefinite()):
        X = on(manifold, torch.eye(3, dtype=torch.float64).expand_as(target))

        def closure(X=X):
            values, vectors = torch.linalg.eigh((X + X.mT) / 2)
            return (vectors * values[..., None, :] ** 2 @ vectors.mT - target @ target).square().sum((-2, -1))

        solve(kind, [X], closure)
        close((X + X.mT) @ (X + X.mT) / 4, target @ target, 1e-7)


@either
def test_a_start_on_the_edge_of_the_domain_goes_to_the_side_that_exists(kind):
    signs = torch.tensor([[1.0], [-1.0]], dtype=torch.float64)
    x = on(None, torch.zeros(2, 5, dtype=torch.float64))
    solve(kind, [x], lambda: (signs * x - 2 * (signs * x).sqrt()).sum(1))
    close(x, signs, 1e-8)
