"""`minimize`: its problems, its rows and what it reports."""

import itertools
import pickle
import time

import pytest
import torch

import torchbiq as tb
from experiments import manifold_problems
from tests.optim.support import on, rosenbrock
from tests.support import close, randn, unit
from torchbiq import Status
from torchbiq.manifolds import Sphere, Stiefel

METHODS = ["lbfgs", "cg", "trust-regions", "pam"]
every_method = pytest.mark.parametrize("method", METHODS)
FAMILIES = manifold_problems.SMALL_SIZES | {manifold_problems.gate_synthesis: {"n": 4}}


def quotient(x, M):
    return torch.einsum("...i,...ij,...j->...", x, M, x)


def symmetric(*shape):
    return tb.symmetrize_tensor(randn(*shape, shape[-1]), 2)


@pytest.mark.sweep
@every_method
@pytest.mark.parametrize("family", FAMILIES)
def test_standard_problems_reach_their_known_values(method, family):
    problem = family((3,), **FAMILIES[family])
    result = tb.minimize(problem.cost, problem.start, problem.geoopt_manifolds(), args=problem.data, method=method)
    assert result.converged.all()
    assert problem.gap(*result.x).abs().median() < 1e-9
    close(result.value, problem.cost(*result.x, *problem.data))


@pytest.mark.parametrize(
    ("method", "kind"),
    list(zip(METHODS, ["RiemannianLBFGS", "RiemannianCG", "RiemannianTrustRegions", "PAM"], strict=True)),
)
def test_it_takes_the_steps_of_the_optimizer_class(method, kind):
    M, start = symmetric(4, 6), unit(4, 6)
    x = on(Sphere(), start)
    getattr(tb.optim, kind)([x], max_iter=3).step(lambda: quotient(x, M))
    result = tb.minimize(quotient, start, Sphere(), args=(M,), method=method, max_iter=3)
    close(result.x, x, 1e-13)
    assert (result.status == Status.MAX_ITER).all()
    assert torch.equal(start, unit(4, 6))


@every_method
@pytest.mark.parametrize("batch", [(), (0,), (1,), (5,), (3, 4)])
def test_any_batch_shape(method, batch):
    M = symmetric(*batch, 4)

    def cost(x, M):
        assert x.ndim == len(batch) + 1
        return quotient(x, M)

    result = tb.minimize(cost, randn(*batch, 4, seed=1), Sphere(), args=M, method=method, history=True)
    assert result.x.shape == (*batch, 4)
    assert result.status.shape == result.residual.shape == result.history.value.shape[:-1] == batch
    close(result.value, torch.linalg.eigvalsh(M)[..., 0])
    assert repr(pickle.loads(pickle.dumps(result))).startswith("Minimum(")


def test_two_slow_rows_cost_two_rows():
    weights = torch.ones(1000, 30, dtype=torch.float64)
    weights[[17, 600]] = torch.logspace(0, 4, 30, dtype=torch.float64)
    seen = []

    def cost(x, data, power):
        seen.append(len(x))
        return (data["weights"] * (x - 1) ** power).sum(-1)

    result = tb.minimize(cost, randn(1000, 30), args=({"weights": weights}, 2), tol=1e-6, max_iter=5000)
    assert result.converged.all()
    close(result.x, 1, 1e-6)
    assert len(seen) > 50
    assert sum(rows > 2 for rows in seen) < 8


def test_without_args_the_cost_sees_every_row():
    M = symmetric(300, 8)
    result = tb.minimize(lambda x: quotient(x, M), unit(300, 8), Sphere())
    close(result.value, torch.linalg.eigvalsh(M)[:, 0])


@pytest.mark.parametrize("rows", [2, 3, 50])
def test_data_that_differ_by_row_must_be_in_args(rows):
    M, shifts = symmetric(rows, 4), randn(rows)
    for cost in (
        lambda x, shifts: quotient(x, M) + shifts,
        lambda x, shifts: quotient(x, M[: len(x)]) + shifts,
        lambda x, shifts: (x[:, 0] + shifts) / len(x),
    ):
        with pytest.raises(ValueError, match="close over such data"):
            tb.minimize(cost, unit(rows, 4), Sphere(), args=(shifts,))
    with pytest.raises(ValueError, match="The preconditioner fails on"):
        tb.minimize(quotient, unit(rows, 4), Sphere(), args=(M,), preconditioner=lambda x, v, _: shifts[:, None] * v)


@every_method
def test_bad_rows_spare_the_others(method):
    scales = torch.tensor([100.0, torch.nan, 0.01, 1.0], dtype=torch.float64)
    start = torch.tensor([0.1, 0.1, 0.1, 1e-3], dtype=torch.float64).view(4, 1, 1)

    def cost(w, scales):
        return scales * w.sum((1, 2)) - 2 * torch.linalg.cholesky(w).log().sum((1, 2))

    result = tb.minimize(cost, start, args=(scales,), method=method)
    assert result.converged.tolist() == [True, False, True, True]
    close((result.x.flatten() * scales)[result.converged], 1, 1e-7)


def test_starts_of_any_kind():
    assert tb.minimize(rosenbrock, [0, 0]).x.dtype == torch.float64
    assert tb.minimize(rosenbrock, torch.zeros(2, dtype=torch.float16)).x.dtype == torch.float32
    close(tb.minimize(rosenbrock, randn(2).numpy()).x, 1, 1e-8)
    close(tb.minimize(lambda x: (x - 3) ** 2, 0.0).x, 3)
    close(tb.minimize(lambda x: x.sum(), on(Sphere(), unit(4))).x, -0.5)
    (alone,) = tb.minimize(rosenbrock, (randn(2),)).x
    close(alone, 1, 1e-8)


@every_method
def test_a_tuple_of_starts_on_a_tuple_of_manifolds(method):
    M = randn(5, 3)
    result = tb.minimize(
        lambda u, w: (u[:, None] * w - M).square().sum(), (unit(5), randn(3)), (Sphere(), None), method=method
    )
    close(result.x[1].norm(), torch.linalg.matrix_norm(M, 2), 1e-8)


@every_method
def test_the_callback_and_the_history_follow_each_iteration(method):
    M = symmetric(40, 5)
    told = []
    result = tb.minimize(quotient, unit(40, 5), Sphere(), args=(M,), method=method, callback=told.append, history=True)
    assert [progress.iteration for progress in told] == list(range(1, result.iterations.max() + 1))
    for progress in told:
        assert torch.equal(progress.status == Status.RUNNING, result.iterations > progress.iteration)
        assert torch.equal(progress.value, result.history.value[:, progress.iteration])
        assert torch.equal(progress.residual, result.history.residual[:, progress.iteration])
        close(progress.value, quotient(progress.x, M))
    close(result.history.value[:, 0], quotient(unit(40, 5), M))
    assert torch.equal(told[-1].status, result.status)
    assert result.history.value.diff().max() < 1e-13
    assert repr(told[0]).startswith("Progress(batch=(40,): iteration 1, 40 RUNNING, value from")


def test_a_callback_ends_the_run_by_returning_true():
    result = tb.minimize(rosenbrock, randn(3, 4), callback=lambda progress: progress.iteration == 4)
    assert result.iterations.tolist() == [4] * 3
    assert (result.status == Status.MAX_ITER).all()
    assert tb.minimize(rosenbrock, randn(2), callback=lambda progress: 17).converged


@pytest.mark.parametrize("kind", ["RiemannianLBFGS", "RiemannianCG", "RiemannianTrustRegions", "PAM"])
def test_an_optimizers_callback_sees_its_parameters_at_the_best_point(kind):
    x = on(None, randn(4))
    told = []

    def callback(progress):
        told.append(progress.iteration)
        assert progress.status == Status.RUNNING
        close(rosenbrock(x), progress.value)
        return progress.iteration == 7

    optimizer = getattr(tb.optim, kind)([x], max_iter=5, callback=callback)
    for _ in range(2):
        optimizer.step(lambda: rosenbrock(x))
    assert told == list(range(1, 8))
    assert optimizer.iterations == 7
    assert not any(map(callable, optimizer.state_dict()["param_groups"][0].values()))


@every_method
def test_the_time_limit(method, monkeypatch):
    assert tb.minimize(rosenbrock, randn(8), method=method, time_limit=0).iterations == 0
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    result = tb.minimize(rosenbrock, randn(8), method=method, time_limit=6)
    assert result.status == Status.MAX_ITER
    assert 0 < result.iterations <= 6
    assert result.value < rosenbrock(randn(8))


def test_modes_of_torch_change_nothing():
    M = symmetric(3, 4).requires_grad_()
    expected = tb.minimize(quotient, unit(3, 4), Sphere(), args=(M,))
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            result = tb.minimize(quotient, unit(3, 4), Sphere(), args=(M * 1,))
        assert torch.equal(result.x, expected.x)
        assert not result.x.requires_grad
    assert M.grad is None


def test_results_print_what_matters():
    assert repr(tb.minimize(lambda x: x.square().sum() + 2, torch.zeros(2))) == (
        "Minimum(CONVERGED, value=2, residual=0, iterations=0)"
    )
    result = tb.minimize(lambda x: x.square().sum(-1), torch.tensor([[0.0], [torch.nan]]))
    assert repr(result) == "Minimum(batch=(2,): 1 CONVERGED, 1 NON_FINITE, value from 0 to 0, up to 0 iterations)"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "newton"}, ValueError, "method must be one of"),
        ({"manifold": Sphere}, TypeError, "an instance"),
        ({"manifold": (Sphere(), None)}, ValueError, "Each start needs a manifold"),
        ({"manifold": Stiefel(), "start": torch.ones(2, 3)}, ValueError, "n >= p"),
        ({"start": (torch.ones(2), torch.ones(2).double())}, TypeError, "all of single or all of double"),
        ({"cost": lambda x: x.detach().sum()}, ValueError, "no gradient in its point"),
        ({"cost": lambda x: x.sum(0)}, ValueError, "one result for each row"),
        ({"cost": lambda x, M: (x @ M).sum(-1), "args": (torch.eye(2),)}, ValueError, "close over data that all rows"),
        ({"callback": 3}, TypeError, "callback must be a function"),
        ({"preconditioner": lambda x, v: v[0]}, ValueError, "its vector's shapes"),
        ({"preconditioner": lambda x, v: v, "method": "pam"}, ValueError, "takes no preconditioner"),
    ],
)
def test_mistakes_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        tb.minimize(**{"cost": rosenbrock, "start": torch.zeros(3, 2)} | arguments)
