"""The Optimizer interface on Rayleigh quotients, and `z_eig`."""

import functools

import numpy as np
import pymanopt
import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, speedup
from torchbiq.manifolds import geoopt

TOLERANCE = 1e-6


def quotients(M, x):
    return ((x[:, None] @ M)[:, 0] * x).sum(-1)


def gradient_norms(M, x):
    return 2 * ((x[:, None] @ M)[:, 0] - quotients(M, x)[:, None] * x).norm(dim=-1)


def with_closure(M, start, make, steps):
    """Run an optimizer with the analytic gradient, which every contestant gets."""
    x = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.Sphere())
    optimizer = make([x])
    batched = isinstance(optimizer, tb.optim.RiemannianLBFGS | tb.optim.RiemannianCG)

    @torch.no_grad()
    def closure():
        image = (x[:, None] @ M)[:, 0]
        x.grad = 2 * image
        return (image * x).sum(-1) if batched else float((image * x).sum())

    for _ in range(steps):
        optimizer.step(closure)
        if batched and optimizer.converged.all():
            break
    return x.detach()


def pymanopt_loop(matrices, starts):
    sphere, points = pymanopt.manifolds.Sphere(starts.shape[1]), []
    solver = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=TOLERANCE, verbosity=0)
    wrap = pymanopt.function.numpy(sphere)
    for M, start in zip(matrices, starts, strict=True):
        problem = pymanopt.Problem(
            sphere, wrap(functools.partial(_cost, M)), euclidean_gradient=wrap(functools.partial(_slope, M))
        )
        points.append(solver.run(problem, initial_point=start).point)
    return torch.tensor(np.array(points))


def _cost(M, x):
    return x @ M @ x


def _slope(M, x):
    return 2 * M @ x


def numpy_sshopm(T, starts):
    """Kolda and Mayo's adaptive shift, for the smallest value of an order-4 tensor."""
    n, best = len(T), np.inf
    matrix = T.reshape(n * n, n * n)
    for x in starts:
        for _ in range(5000):
            H = (matrix @ np.outer(x, x).ravel()).reshape(n, n)
            image = H @ x
            value = x @ image
            if np.linalg.norm(image - value * x) <= TOLERANCE:
                break
            x = (max(0, 3 * np.linalg.eigvalsh(H)[-1]) + 1e-6) * x - image
            x /= np.linalg.norm(x)
        best = min(best, value)
    return best


def run():
    M, start = tb.symmetrize_tensor(inputs.normal(1000, 50, 50), 2), inputs.unit_vectors(1000, 50, 1)
    kinds = [functools.partial(kind, tol=TOLERANCE) for kind in (tb.optim.RiemannianLBFGS, tb.optim.RiemannianCG)]
    calls = [functools.partial(with_closure, M, start, kind, 100) for kind in kinds]
    *ours, peer = race(*calls, lambda: pymanopt_loop(M.numpy(), start.numpy()), patience=8)
    for kind, timed, bar in zip(kinds, ours, (10, None), strict=True):
        right = (gradient_norms(M, timed.result) <= 1.001 * TOLERANCE).all()
        yield speedup(
            f"1,000 Rayleigh quotients, {kind.func.__name__}",
            "Pymanopt CG loop",
            timed.seconds,
            peer.seconds,
            bar,
            right,
        )
    for name, make, steps in (
        ("RiemannianAdam", functools.partial(geoopt.optim.RiemannianAdam, lr=0.03), 2000),
        ("RiemannianLineSearch", functools.partial(geoopt.optim.RiemannianLineSearch, cg_method="pr"), 500),
    ):
        (timed,) = race(functools.partial(with_closure, M, start, make, steps), rounds=1)
        share = (gradient_norms(M, timed.result) <= TOLERANCE).double().mean()
        yield Row(
            f"the same by geoopt's {name}",
            "",
            f"{timed.seconds:.1f} s",
            detail=f"{share:.0%} converged after {steps} steps",
        )

    T, starts = tb.symmetrize_tensor(inputs.normal(15, 15, 15, 15)), inputs.unit_vectors(256, 15, 1)
    ours, peer = race(lambda: tb.z_eig(T, starts=starts), lambda: numpy_sshopm(T.numpy(), starts.numpy()), rounds=5)
    right = ours.result.value <= peer.result + 1e-9
    yield speedup("z_eig, 256 starts, order 4, n = 15", "NumPy adaptive SS-HOPM", ours.seconds, peer.seconds, 20, right)
