"""Gradients through a minimum."""

import gc
import warnings

import pytest
import torch

import torchbiq as tb
from tests.optim.test_every_manifold import Fit, every_manifold, points
from tests.optim.test_minimize import every_method, quotient, symmetric
from tests.support import close, randn, unit
from torchbiq.manifolds import Grassmann, Sphere, Stiefel, geoopt

pytestmark = [pytest.mark.filterwarnings("ignore:.*jit"), pytest.mark.filterwarnings("error:minimize")]


def gradcheck(function, *inputs):
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    return torch.autograd.gradcheck(function, leaves, eps=1e-4, atol=1e-6, rtol=1e-4, fast_mode=True)


def projector(x):
    return x[..., :, None] * x[..., None, :].conj()


@pytest.mark.slow
@every_manifold
@pytest.mark.parametrize("layout", ["point", "batch"])
def test_gradcheck_on_every_manifold(name, layout):
    fit = Fit(name, layout)
    weights = 1 + randn(*fit.seen(fit.target).shape[len(fit.batch) :], seed=3).abs()
    # The target is off the manifold, so that the manifold's own curvature counts.
    target = 1.1 * fit.seen(fit.target) + 0.02 * fit.seen(points(name, 2)[2])

    def solution(target, weights):
        def cost(x, target):
            difference = fit.seen(x) - target
            return (weights * (difference.conj() * difference).real).flatten(len(fit.batch)).sum(-1)

        result = tb.minimize(cost, fit.target, fit.manifold, args=(target,), tol=1e-12)
        return fit.seen(result.x), result.value

    assert gradcheck(solution, target, weights)


@every_method
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 5e-3)])
@pytest.mark.parametrize("unit_of_loss", [1e-25, 1.0, 1e25])
def test_an_eigenvectors_gradient_is_that_of_eigh(method, dtype, tol, unit_of_loss):
    M = (symmetric(6, 5) / 3 + torch.diag(torch.arange(5.0))).to(dtype).requires_grad_()
    weights = randn(6, 5, 5, seed=1).to(dtype)
    result = tb.minimize(quotient, unit(6, 5).to(dtype), Sphere(), args=(unit_of_loss * M,), method=method)
    values, vectors = torch.linalg.eigh((M + M.mT) / 2)
    through_vectors = [(weights * projector(x)).sum() for x in (result.x, vectors[..., 0])]
    through_values = [result.value.sum() / unit_of_loss, values[:, 0].sum()]
    for losses in (through_vectors, through_values):
        close(*(torch.autograd.grad(loss, M, retain_graph=True)[0] for loss in losses), tol)


def subspace_cost(X, A):
    return (X.conj() * (A @ X)).real.sum((-2, -1))


@pytest.mark.parametrize("manifold", [Stiefel(), Grassmann()])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("tol", [None, 1e-10])
def test_a_symmetry_that_the_outer_loss_shares(manifold, dtype, tol):
    def span(A):
        X = tb.minimize(subspace_cost, randn(3, 5, 2, seed=1, dtype=dtype), manifold, args=(A + A.mH,), tol=tol).x
        return X @ X.mH

    assert gradcheck(span, randn(3, 5, 5, dtype=dtype))


def test_a_symmetry_of_flat_space():
    def nearest_of_rank_two(M):
        U, V = tb.minimize(lambda U, V: (U @ V.T - M).square().sum(), (randn(5, 2, seed=1), randn(4, 2, seed=2))).x
        return U @ V.T

    assert gradcheck(nearest_of_rank_two, randn(5, 4))


@pytest.mark.parametrize("manifold", [Stiefel(), geoopt.Stiefel(), Grassmann()])
@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize("share", [1.0, 1e-2])
def test_an_outer_loss_that_depends_on_the_minimiser_is_named(manifold, tol, share):
    A = symmetric(3, 6).requires_grad_()
    X = tb.minimize(subspace_cost, randn(3, 6, 2, seed=1), manifold, args=(A,), tol=tol).x
    shared = (X @ X.mT).sin().sum()
    (expected,) = torch.autograd.grad(shared, A, retain_graph=True)
    with pytest.warns(RuntimeWarning, match=r"rows \[1\] has no isolated minimum"):
        (shared + share * X[1].sum()).backward()
    assert torch.equal(A.grad[::2], expected[::2])
    assert not A.grad[1].any()


@pytest.mark.parametrize("field", ["x", "value"])
@pytest.mark.parametrize("closes_over", [False, True])
def test_rows_without_a_gradient_are_named_and_spare_the_others(field, closes_over):
    diagonal = torch.diag(torch.arange(4.0).double())
    own = torch.stack([symmetric(4), diagonal, symmetric(4) + 1, symmetric(4) - 1])
    start = unit(4, 4)
    start[1] = torch.eye(4)[1]
    start[2] = torch.nan
    shared = torch.zeros(4, 4, dtype=torch.float64, requires_grad=True)

    def outer(rows):
        if closes_over:
            result = tb.minimize(lambda x: quotient(x, own[rows] + shared), start[rows], Sphere())
        else:
            result = tb.minimize(lambda x, own: quotient(x, own + shared), start[rows], Sphere(), args=(own[rows],))
        return getattr(result, field).sin().sum()

    (expected,) = torch.autograd.grad(outer([0, 3]), shared)
    with pytest.warns(RuntimeWarning, match=r"rows \[2\] has not converged.*rows \[1\] is at a saddle"):
        outer([0, 1, 2, 3]).backward()
    close(shared.grad, expected)


def test_an_unconverged_problem_passes_back_zero_and_is_silent_once_masked():
    M = symmetric(2, 6)
    M[0] = torch.diag(torch.arange(6.0))
    M.requires_grad_()
    result = tb.minimize(quotient, torch.eye(6, dtype=torch.float64)[:2], Sphere(), args=(M,), max_iter=2)
    result.x[result.converged].sum().backward(retain_graph=True)
    with pytest.warns(RuntimeWarning, match=r"rows \[1\] has not converged"):
        result.x.sum().backward()
    assert M.grad[0].any()
    assert not M.grad[1].any()


def test_a_row_of_nan_data_and_one_without_a_second_derivative_spare_shared_data():
    targets = torch.stack([torch.diag(torch.tensor(own)) for own in ([1.0, 2], [1.0, 1], [1.0, torch.nan])]).double()
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)

    def cost(X, target):
        return (X - scale * target).square().sum((1, 2)) + torch.linalg.eigvalsh(X).square().sum(-1)

    result = tb.minimize(cost, targets.nan_to_num(1), geoopt.SymmetricPositiveDefinite(), args=(targets,), tol=1e-10)
    with pytest.warns(RuntimeWarning, match=r"rows \[2\] has not converged.*rows \[1\] has a second derivative"):
        result.x.sum().backward()
    close(scale.grad, targets[0].sum() / 2)


def test_the_cost_is_not_called_again_after_its_data_are_rebound():
    data = [randn(3, seed=seed).requires_grad_() for seed in range(2)]
    ends = [tb.minimize(lambda x: (x - target**2).square().sum(), randn(3)).x for target in data]  # noqa: B023
    sum(ends).sum().backward()
    for target in data:
        close(target.grad, 2 * target)


def test_what_is_kept_does_not_grow_with_the_iterations():
    def kept(tol):
        weights = torch.logspace(0, 2, 50, dtype=torch.float64).requires_grad_()
        result = tb.minimize(lambda x: (weights * x * x - x).sum(), randn(50), tol=tol)
        gc.collect()
        with warnings.catch_warnings(action="ignore"):  # of what is deprecated among all objects
            return result.iterations, sum(type(item) is torch.Tensor for item in gc.get_objects())

    (few, tensors), (many, later_tensors) = kept(1e-1), kept(1e-11)
    assert many > 3 * few
    assert later_tensors <= tensors + 5


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, incoming):
        return 2 * ctx.saved_tensors[0] * incoming


@pytest.mark.parametrize("penalty", [Square.apply, lambda x: torch.cdist(x[None], 0 * x[None].detach()) ** 2])
def test_without_a_second_derivative_only_the_value_has_a_gradient(penalty):
    target = randn(3).requires_grad_()
    result = tb.minimize(lambda x: penalty(x).sum() + (x - target).square().sum(), randn(3, seed=1))
    with pytest.raises(NotImplementedError, match="second derivative"):
        result.x.sum().backward()
    result.value.backward()
    close(target.grad, target)


def test_what_would_be_silently_wrong_is_refused():
    M = symmetric(3).requires_grad_()

    def lowest(M):
        return tb.minimize(quotient, unit(3), Sphere(), args=(M,)).value

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(lowest(M), M, create_graph=True)
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(lowest)(M)
    with pytest.warns(RuntimeWarning, match="holds Lorentz fixed"):
        tb.minimize(lambda x: x[0], randn(3), geoopt.Lorentz(learnable=True).double())


def test_a_gradient_far_below_the_hessian():
    shift = torch.zeros(2, requires_grad=True)
    tb.minimize(lambda x: (x - shift).square().sum(), torch.full((2,), 1e-30), tol=1e-6).x.sum().backward()
    close(shift.grad, 1, 1e-5)


def test_an_overflow_of_the_outer_gradient_is_passed_on():
    target = randn(2, 3).requires_grad_()
    x = tb.minimize(lambda x, target: (x - target).square().sum(-1), randn(2, 3, seed=1), args=(target,)).x
    x.backward(torch.tensor([[1.0, 1, 1], [torch.inf, 1, 1]], dtype=torch.float64))
    assert target.grad.isfinite().all(-1).tolist() == [True, False]


def test_a_layer_under_autocast_and_compile():
    layer = torch.nn.Linear(3, 3)

    def outer(inputs):
        target = layer(inputs).float()
        return tb.minimize(lambda x, target: (x - target).square().sum(-1), torch.ones(4, 3), args=(target,)).x.sum()

    inputs = randn(4, 3).float()
    torch.compile(outer, backend="eager")(inputs).backward()
    with torch.autocast("cpu"):
        loss = outer(inputs)
    loss.backward()
    close(layer.bias.grad, 8, 1e-3)


def test_a_minimum_inside_a_cost():
    def outer(shift):
        return (tb.minimize(lambda x: (x - shift).square().sum() + x.square().sum(), randn(2)).x - 1).square().sum()

    for method in ("lbfgs", "trust-regions"):
        close(tb.minimize(outer, randn(2, seed=1), method=method, tol=1e-7).x, 2, 1e-6)
