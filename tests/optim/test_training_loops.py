"""The optimizers beside autocast, schedulers, sparse gradients and half precision."""

import pytest
import torch

import torchbiq as tb
from tests.optim.support import on, solve
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere
from torchbiq.optim import RiemannianCG, RiemannianLBFGS

either = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])


@either
@pytest.mark.parametrize("manifold", [None, Sphere()])
def test_a_step_inside_autocast(kind, manifold):
    X, w = randn(200, 8).float() * torch.arange(1, 9), on(manifold, unit(1, 8).float())
    target = 0 if manifold else X[:, :1] + 1
    optimizer = kind([w])

    def loss():
        out = torch.nn.functional.linear(X, w)
        assert out.dtype == torch.bfloat16
        return (out.float() - target).square().mean()

    with torch.autocast("cpu"):
        for _ in range(20):
            optimizer.step(loss)
        found = loss()
    best = (
        torch.linalg.eigvalsh(X.T @ X / 200)[0]
        if manifold
        else (X @ torch.linalg.lstsq(X, target).solution - target).square().mean()
    )
    close(found / best, 1, 0.03)


@either
@pytest.mark.parametrize("first", [0.0, 1e-9])
def test_a_warm_up_leaves_no_trace(kind, first):
    x = on(Sphere(), unit(10))
    optimizer = kind([x], tol=1e-8)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1.0 if step else first)
    for step in range(5):
        optimizer.step(lambda: x @ (torch.arange(10) * x))
        schedule.step()
        assert step or first or torch.equal(x, unit(10))
    assert optimizer.converged


@either
def test_sparse_gradients(kind):
    table = torch.nn.Embedding.from_pretrained(randn(6, 2), freeze=False, sparse=True)
    solve(kind, list(table.parameters()), lambda: (table(torch.tensor([1, 4, 4])) - 2).square().sum())
    close(table.weight, randn(6, 2).index_fill(0, torch.tensor([1, 4]), 2))


@either
@pytest.mark.parametrize("through", [lambda A: A.sum(), lambda A: tb.m_eig(A).value])
def test_an_overflow_in_float16_is_a_rejected_trial(kind, through):
    w = on(None, torch.tensor([0.01]))
    optimizer = kind([w])
    for _ in range(3):
        optimizer.step(lambda: through((600 * w.half()).square().view(1, 1, 1, 1)).float())
    assert w.abs() < 1e-4


@either
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_closure_may_rebind_the_data(kind, dtype):
    x = on(None, randn(3, dtype=dtype))
    goal = randn(3, seed=1, dtype=dtype)

    def closure():
        x.data = x.data.clone()
        return (x - goal).abs().square().sum()

    solve(kind, [x], closure)
    close((x - goal).abs(), 0)


@either
@pytest.mark.parametrize("shape", [(1,), (1, 1), (1, 1, 1)])
def test_a_loss_of_one_element_is_a_scalar(kind, shape):
    x = on(None, randn(3, 1))
    optimizer = kind([x])
    first = optimizer.step(lambda: ((x - 2).T @ (x - 2)).view(shape))
    assert first.shape == shape
    assert optimizer.converged.shape == ()
    close(x, 2)


@either
def test_a_batch_of_one_row_stays_a_batch(kind):
    x = on(None, randn(1, 3))
    assert solve(kind, [x], lambda: x.square().sum(1)).converged.shape == (1,)


@either
@pytest.mark.parametrize("factor", [0.5, 0.0])
def test_a_group_added_after_a_scheduler_takes_the_present_rate(kind, factor):
    a = on(None, randn(3))
    b = on(None, randn(2))
    optimizer = kind([a])
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, factor)
    optimizer.step(lambda: a.square().sum())
    schedule.step()
    with pytest.raises(ValueError, match="agree on 'lr'"):
        optimizer.add_param_group({"params": [b], "lr": 1.0})
    optimizer.add_param_group({"params": [b]})
    optimizer.step(lambda: a.square().sum() + b.square().sum())
    schedule.step()
    assert [group["lr"] for group in optimizer.param_groups] == [factor**2] * 2
    close(b, 0 if factor else randn(2), 1e-5)


@either
def test_groups_that_differ_from_the_first_are_refused_at_the_start(kind):
    with pytest.raises(ValueError, match="agree on 'lr'"):
        kind([{"params": [on(None, randn(3))], "lr": 0.5}, {"params": [on(None, randn(3))]}])


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, tb.optim.RiemannianTrustRegions, tb.optim.PAM])
@pytest.mark.parametrize("calls_backward", [False, True])
def test_inference_mode_changes_nothing_even_for_tensors_that_were_made_in_it(kind, calls_backward):
    def run():
        matrices = 2 * randn(3, 4, 4)
        x = on(Sphere(), unit(3, 4))

        def closure():
            loss = torch.einsum("bi,bij,bj->b", x, matrices, x)
            if calls_backward:
                loss.sum().backward()
            return loss

        kind([x]).step(closure)
        return x

    with torch.inference_mode():
        inferred = run()
    assert torch.equal(inferred, run())
