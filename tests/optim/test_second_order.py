"""Trust regions, the Hessian that they rest on, and preconditioners."""

import copy
from unittest import mock

import pytest
import scipy.linalg
import torch

import torchbiq as tb
from experiments import manifold_problems
from tests.optim.support import on, rosenbrock, solve
from tests.optim.test_implicit import Square, subspace_cost
from tests.optim.test_minimize import quotient
from tests.support import close, randn, unit
from torchbiq import Status
from torchbiq.manifolds import Grassmann, Sphere, Stiefel, geoopt
from torchbiq.optim import RiemannianCG, RiemannianLBFGS, RiemannianTrustRegions

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")
preconditioned = pytest.mark.parametrize("method", ["lbfgs", "cg", "trust-regions"])

DESCENDING = torch.diag(torch.arange(6.0, 0, -1)).double()
RING = torch.eye(6).roll(1, 0).double()
#: A cost, a start at which it is stationary, the manifold, and the least value.
SADDLES = {
    "top eigenvector": (lambda x: x @ DESCENDING.to(x) @ x, torch.eye(6)[0], Sphere(), 1),
    "second lowest": (lambda x: x @ DESCENDING.to(x) @ x, torch.eye(6)[4], Sphere(), 1),
    "ones": (lambda x: x @ RING.to(x) @ x, torch.ones(6), Sphere(), -1),
    "uncut ring": (lambda Y: (Y * (RING.to(Y) @ Y)).sum(), torch.ones(6, 3), geoopt.Sphere(), -6),
    "frame": (lambda X: subspace_cost(X, DESCENDING.to(X)), torch.eye(6, 2), Stiefel(), 3),
    "canonical frame": (lambda X: subspace_cost(X, DESCENDING.to(X)), torch.eye(6, 2), geoopt.Stiefel(), 3),
    "subspace": (lambda X: subspace_cost(X, DESCENDING.to(X)), torch.eye(6, 2), Grassmann(), 3),
    "factor of zeros": (lambda U: (U @ U.T - DESCENDING.to(U)).square().sum(), torch.zeros(6, 2), None, 30),
}


@pytest.mark.parametrize("name", SADDLES)
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, None), (torch.float64, 1e-6), (torch.float32, None)])
def test_a_saddle_is_left_for_the_minimum(name, dtype, tol):
    cost, start, manifold, least = SADDLES[name]
    assert tb.minimize(cost, start.double(), manifold, tol=1e-6).iterations == 0
    result = tb.minimize(cost, start.to(dtype), manifold, method="trust-regions", tol=tol)
    assert result.converged
    close(result.value, least, 1e-10 if dtype == torch.float64 else 1e-4)


def test_each_row_of_a_batch_leaves_its_own_saddle():
    x = on(Sphere(), torch.eye(6, dtype=torch.float64))
    optimizer = solve(RiemannianTrustRegions, [x], lambda: quotient(x, DESCENDING))
    close(quotient(x, DESCENDING), 1)
    assert optimizer.iterations[-1] == 0


def test_a_faint_way_down_among_many_ways_up_is_found():
    weights = torch.linspace(1, 100, 500, dtype=torch.float64)
    weights[123] = -1e-2
    result = tb.minimize(lambda x: (weights * x**2 + x**4).sum(), torch.zeros_like(weights), method="trust-regions")
    close(result.value, -1e-4 / 4, 1e-14)


def test_a_saddle_is_not_called_converged_when_the_iterations_run_out():
    cost, start, manifold, _ = SADDLES["frame"]
    assert tb.minimize(cost, start.double(), manifold, method="trust-regions", max_iter=0).status == Status.MAX_ITER


@pytest.mark.parametrize(
    "manifold", [Stiefel(), geoopt.Stiefel(), geoopt.EuclideanStiefelExact(), type("Own", (Stiefel,), {})()]
)
def test_the_end_is_reached_quadratically(manifold):
    problem = manifold_problems.procrustes(n=6, p=2, condition=2)
    A, B = problem.data
    result = tb.minimize(
        problem.cost, *problem.start, manifold, args=(A, 3 * B), method="trust-regions", tol=1e-13, history=True
    )
    residuals = result.history.residual
    assert result.converged
    assert (residuals < 1e-2).sum() <= 4


def test_a_closure_that_calls_backward_still_gets_products_from_autograd():
    x = on(None, randn(10))

    def closure():
        loss = rosenbrock(x)
        loss.backward()
        return loss

    counted = mock.Mock(side_effect=closure)
    optimizer = solve(RiemannianTrustRegions, [x], counted, max_iter=100, tol=1e-8)
    assert counted.call_count <= 2 * optimizer.iterations + 2


def by_hand(x):
    x.grad = 2 * (x.detach() - 1) * torch.arange(1, 5)
    return ((x.detach() - 1) ** 2 * torch.arange(1, 5)).sum()


def with_decay(x):
    loss = (x - 11).square().sum()
    loss.backward()
    x.grad += 20 * x.detach()
    return loss + 10 * x.detach().square().sum()


@pytest.mark.parametrize(
    "loss",
    [
        by_hand,
        with_decay,
        lambda x: (100 * Square.apply(x - 1) + (x - 1) ** 2).sum(),
        lambda x: torch.cdist(x[None], torch.ones(1, 4, dtype=x.dtype) + torch.tensor([[1.0], [-1.0]])).square().sum(),
        lambda x: (torch.linalg.eigvalsh(torch.diag(x)) - 1).square().sum(),
    ],
)
def test_differences_serve_where_autograd_has_no_second_derivative(loss):
    x = on(None, torch.full((4,), 1.2, dtype=torch.float64))
    optimizer = solve(RiemannianTrustRegions, [x], lambda: loss(x), tol=1e-8)
    close(x, 1, 1e-8)
    assert optimizer.iterations <= 5


def solve_laplacian(point, vector):
    bands = torch.tensor([[-1.0], [2.0]], dtype=torch.float64).expand(2, vector.shape[-1])
    return torch.from_numpy(scipy.linalg.solveh_banded(bands, vector.numpy().T).T)


@preconditioned
@pytest.mark.parametrize(("scale", "tol"), [(1e-6, 1e-6), (1.0, None), (1e6, 1e-6)])
def test_a_laplacian_of_size_3000_takes_30_evaluations(method, scale, tol):
    problem = manifold_problems.laplacian(n=3000)
    cost = mock.Mock(side_effect=problem.cost)
    result = tb.minimize(
        cost, *problem.start, Sphere(), method=method, tol=tol, preconditioner=lambda *at: scale * solve_laplacian(*at)
    )
    assert result.converged
    close(problem.gap(result.x), 0)
    assert cost.call_count <= 30


@preconditioned
def test_a_preconditioner_gets_tuples_and_the_args_of_its_rows(method):
    weights = (3 * randn(200, 2, 20)).exp()

    def cost(x, y, weights):
        return (weights * (torch.stack([x, y], 1) - 1).cosh()).sum((1, 2))

    def preconditioner(points, vectors, weights):
        curvatures = weights * (torch.stack(points, 1) - 1).cosh()
        return (torch.stack(vectors, 1) / curvatures).unbind(1)

    starts = randn(2, 200, 20, seed=1).unbind()
    result = tb.minimize(cost, starts, args=(weights,), method=method, preconditioner=preconditioner, max_iter=60)
    assert result.converged.all()
    close(torch.stack(result.x), 1, 1e-5)


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions])
def test_an_optimizers_preconditioner_sees_every_row_and_is_copied_but_not_saved(kind):
    problem = manifold_problems.laplacian((8,), n=500)
    x = on(Sphere(), *problem.start)

    def preconditioner(point, vector):
        assert point.shape == vector.shape == x.shape
        return solve_laplacian(point, vector)

    optimizer = solve(kind, [x], lambda: problem.cost(x), steps=2, preconditioner=preconditioner)
    close(problem.gap(x), 0)
    assert copy.deepcopy(optimizer).preconditioner is preconditioner
    assert "preconditioner" not in optimizer.state_dict()["param_groups"][0]


@preconditioned
@pytest.mark.parametrize("factor", [-1.0, 0.0, torch.nan])
def test_a_useless_preconditioner_leaves_the_answer_right(method, factor):
    result = tb.minimize(
        quotient, unit(6), Sphere(), args=(DESCENDING,), method=method, preconditioner=lambda x, v, _: factor * v
    )
    assert result.converged
    close(result.value, 1)


@preconditioned
def test_a_preconditioner_that_raises_for_one_row_spares_the_others(method):
    def preconditioner(x, vector):
        return torch.cholesky_solve(vector[..., None], torch.linalg.cholesky(torch.diag_embed(1 + x**2)))[..., 0]

    start = randn(3, 2)
    start[1] = torch.nan
    result = tb.minimize(rosenbrock, start, method=method, preconditioner=preconditioner)
    assert result.converged.tolist() == [True, False, True]
    with pytest.raises(torch.linalg.LinAlgError):
        tb.minimize(rosenbrock, start, method=method, preconditioner=lambda x, v: torch.linalg.cholesky(-torch.eye(2)))
