"""Parameters, a driver and a test function that the optimizers' tests share."""

import pytest
import torch

from tests.support import close, randn
from torchbiq.manifolds import geoopt


def on(manifold, start):
    return (
        torch.nn.Parameter(start.clone())
        if manifold is None
        else geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    )


def solve(kind, params, closure, steps=100, **options):
    optimizer = kind(params, **options)
    for _ in range(steps):
        optimizer.step(closure)
        if optimizer.converged.all():
            return optimizer
    raise AssertionError(f"status {optimizer.status}, residual {optimizer.residual}")


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 2e-2)])
@pytest.mark.parametrize("shape", [(2,), (30, 2)])
def test_rosenbrock(kind, shape, dtype, tol):
    x = on(None, randn(*shape).to(dtype))
    solve(kind, [x], lambda: rosenbrock(x))
    close(x, 1, tol)
