import pytest
import torch

from tests.optim.support import on, rosenbrock, solve
from tests.optim.test_every_manifold import Fit, every_manifold
from tests.support import randn
from torchbiq.optim import RiemannianLBFGS, check_gradient

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")
both_precisions = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def scaled_gradient(x, factor):
    return x.detach() + factor * (x - x.detach())


@every_manifold
@both_precisions
def test_the_one_wrong_row_is_found_on_every_manifold(name, dtype):
    fit = Fit(name, "batch", dtype=dtype)
    factors = torch.tensor([1, 1.1, 1], dtype=dtype).view(3, *[1] * len(fit.shape))
    check = check_gradient(lambda: fit.distance(scaled_gradient(fit.x, factors), fit.target), [fit.x])
    assert check.agrees.tolist() == [True, False, True]
    assert "2 of 3 rows agree, the gradient of parameter 0 is wrong at batch index 1" in repr(check)


@both_precisions
@pytest.mark.parametrize(
    "loss",
    [
        rosenbrock,
        lambda x: 1e6 + rosenbrock(x),
        lambda x: (1e3 + rosenbrock(x)) - 1e3,
        lambda x: 1e-20 * rosenbrock(x),
        lambda x: (300 * x).sin().sum(-1),
        lambda x: (x.exp() - x).sum(-1),
        lambda x: (x.square() - x.square().log()).sum(-1),
    ],
)
def test_a_right_gradient_agrees_at_a_start_and_at_a_minimum(loss, dtype):
    x = on(None, randn(50, 4).to(dtype))
    assert check_gradient(lambda: loss(x), x)
    RiemannianLBFGS([x], max_iter=300).step(lambda: loss(x))
    assert check_gradient(lambda: loss(x), x)


@both_precisions
def test_a_stalled_run_is_explained_and_the_parameter_is_named(dtype):
    frozen = torch.ones(3)
    u, v = (on(None, randn(3, seed=seed).to(dtype)) for seed in range(2))

    def closure():
        return (u - 1).square().sum() + (v - 1).square().sum() + v.detach().square().sum()

    RiemannianLBFGS([u, v], max_iter=300).step(closure)
    check = check_gradient(closure, [{"params": [frozen, u]}, {"params": v}])
    assert not check
    assert check.parameter == 2


def test_a_wrong_gradient_of_zero_is_found():
    x = on(None, randn(3))
    solve(RiemannianLBFGS, [x], lambda: (x - 1).square().sum())
    assert not check_gradient(lambda: (x - 1).square().sum() + 1e-3 * x.detach().sum(), [x])


def test_other_causes_of_a_stall_are_named():
    x = on(None, randn(4, 3))
    noise = torch.Generator().manual_seed(0)
    assert "from call to call" in repr(check_gradient(lambda: (x * torch.rand(3, generator=noise)).sum(), [x]))
    assert "not finite" in repr(check_gradient(lambda: x.log().sum(), [x]))
    assert not check_gradient(lambda: (x - x.mean(0)).square().sum(-1), [x])


def test_parameters_and_their_gradients_are_left_as_they_were():
    x = on(None, randn(3))
    x.grad = gradient = torch.ones_like(x)
    assert repr(check_gradient(lambda: rosenbrock(x), [x])) == "GradientCheck(the gradient agrees with the loss)"
    assert torch.equal(x, randn(3))
    assert x.grad is gradient
