"""Losses whose gradients cannot be squared in their own precision."""

import copy

import pytest
import torch

from tests.optim.support import on, rosenbrock, solve
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere
from torchbiq.optim import PAM, RiemannianCG, RiemannianLBFGS, RiemannianTrustRegions

either = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])
EXTREME = [(1e19, torch.float32), (1e33, torch.float32), (1e-28, torch.float32), (1e250, torch.float64)]


@either
@pytest.mark.parametrize(("size", "dtype"), [*EXTREME, (1e-250, torch.float64)])
def test_rosenbrock_in_an_extreme_unit(kind, size, dtype):
    x = on(None, torch.tensor([-1.2, 1.0], dtype=dtype))
    solve(kind, [x], lambda: size * rosenbrock(x))
    close(x, 1, 1e-2)


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions, PAM])
def test_each_row_has_its_own_unit(kind):
    sizes = torch.tensor([1e-28, 1, 1e30])
    x = on(Sphere(), unit(3, 5).float())
    solve(kind, [x], lambda: sizes * (torch.arange(5) * x * x).sum(1))
    close(x[:, 1:], 0, 1e-3)


@either
@pytest.mark.parametrize(("size", "dtype"), EXTREME)
def test_the_tolerance_and_the_residual_are_in_the_callers_unit(kind, size, dtype):
    x = on(None, randn(4).to(dtype))
    optimizer = solve(kind, [x], lambda: size * (x - 1).pow(4).sum(), tol=1e-3 * size)
    gradient = 4 * (x.double() - 1) ** 3
    close(optimizer.residual.double() / size / gradient.norm(), 1, 1e-5)
    assert 1e-6 < gradient.norm() <= 1e-3


@either
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_a_gradient_that_falls_through_the_whole_float_range(kind, tol):
    x = on(None, torch.tensor([80.0, -3]))
    solve(kind, [x], lambda: x.cosh().sum(), tol=tol)
    close(x, 0, 1e-3)


@either
def test_a_run_in_its_own_unit_resumes_exactly_and_follows_a_change_of_unit(kind):
    def run(optimizer, size):
        (x,) = optimizer.param_groups[0]["params"]
        optimizer.step(lambda: size * rosenbrock(x))
        return x

    whole = kind([on(None, torch.zeros(3))], max_iter=12)
    broken = kind([on(None, torch.zeros(3))], max_iter=6)
    run(broken, 1e25)
    assert torch.equal(run(copy.deepcopy(broken), 1e25), run(whole, 1e25))
    whole.param_groups[0]["max_iter"] = 500
    close(run(whole, 1e-25), 1, 1e-2)


def test_the_proximal_weight_is_in_the_callers_unit():
    pull = randn(3).float()
    x = on(Sphere(), unit(3, seed=1).float())
    expected = torch.nn.functional.normalize(2 * x.detach() - pull, dim=0)
    PAM([x], proximal=2e25, max_iter=1).step(lambda: 1e25 * pull @ x)
    close(x, expected, 1e-6)
