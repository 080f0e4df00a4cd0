"""The Optimizer interface on Rayleigh quotients, and `z_eig`."""

import functools
import time

import numpy as np
import pymanopt
import scipy.optimize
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
    sphere = pymanopt.manifolds.Sphere(starts.shape[1])
    points = []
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
    n = len(T)
    best = np.inf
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


def until_converged(kind, start, manifold, loss):
    x = (
        torch.nn.Parameter(start.clone())
        if manifold is None
        else geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    )
    optimizer = kind([x], max_iter=5000, tol=TOLERANCE)
    optimizer.step(lambda: loss(x))
    assert optimizer.converged.all()
    return x.detach()


def by_pymanopt(manifold, start, loss):
    solver = pymanopt.optimizers.ConjugateGradient(min_gradient_norm=TOLERANCE, verbosity=0)
    problem = pymanopt.Problem(manifold, pymanopt.function.pytorch(manifold)(loss))
    return torch.from_numpy(solver.run(problem, initial_point=start.numpy()).point)


def by_torch_lbfgs(start, loss):
    x = torch.nn.Parameter(start.clone())
    optimizer = torch.optim.LBFGS(
        [x], max_iter=5000, tolerance_grad=TOLERANCE, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        (value := loss(x)).backward()
        return value

    optimizer.step(closure)
    return x.detach()


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def single_problems():
    """Each contestant differentiates the same torch loss."""
    M = tb.symmetrize_tensor(inputs.normal(100, 100), 2)
    frame = torch.linalg.qr(inputs.normal(100, 5)).Q
    features = inputs.normal(500, 50)
    labels = inputs.unit_vectors(500, 1, 1)[:, 0]
    on_sphere = functools.partial(by_pymanopt, pymanopt.manifolds.Sphere(100)), "Pymanopt CG"
    on_stiefel = functools.partial(by_pymanopt, pymanopt.manifolds.Stiefel(100, 5)), "Pymanopt CG"
    flat = by_torch_lbfgs, "torch.optim.LBFGS"

    def quotient(x):
        return x @ M @ x

    def trace(X):
        return (X * (M @ X)).sum()

    def logistic(w):
        return torch.nn.functional.softplus(-labels * (features @ w)).sum()

    for work, manifold, start, loss, (solve, peer), bar in (
        ("one Rayleigh quotient, n = 100", geoopt.Sphere(), frame[:, 0].contiguous(), quotient, on_sphere, 1),
        (
            "one 100 × 5 Stiefel problem, Euclidean metric",
            geoopt.Stiefel(canonical=False),
            frame.contiguous(),
            trace,
            on_stiefel,
            1,
        ),
        ("the same, canonical metric", geoopt.Stiefel(), frame.contiguous(), trace, on_stiefel, 1),
        ("one Rosenbrock problem, n = 20", None, torch.zeros(20, dtype=torch.float64), rosenbrock, flat, 0.9),
        ("one logistic regression, n = 50", None, torch.zeros(50, dtype=torch.float64), logistic, flat, 0.9),
    ):
        kinds = (tb.optim.RiemannianLBFGS, tb.optim.RiemannianCG)
        calls = [functools.partial(until_converged, kind, start, manifold, loss) for kind in kinds]
        ours, cg, theirs = race(*calls, functools.partial(solve, start, loss), rounds=7)
        right = loss(ours.result) <= loss(theirs.result) + 1e-9
        detail = f"RiemannianCG {theirs.seconds / cg.seconds:.2g}×"
        yield speedup(work, peer, ours.seconds, theirs.seconds, bar, right, detail)


def many_rosenbrocks():
    starts = inputs.normal(1000, 2)

    def scipy_loop():
        solve = functools.partial(scipy.optimize.minimize, method="L-BFGS-B", options={"gtol": TOLERANCE, "ftol": 0})
        return [solve(scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der).fun for start in starts.numpy()]

    ours, peer = race(lambda: until_converged(tb.optim.RiemannianLBFGS, starts, None, rosenbrock), scipy_loop)
    right = rosenbrock(ours.result).max() <= 1e-10
    return speedup("1,000 Rosenbrock problems, n = 2", "SciPy L-BFGS-B loop", ours.seconds, peer.seconds, 10, right)


def embedding_table():
    start = inputs.unit_vectors(20_000, 64, 1)
    target = inputs.unit_vectors(20_000, 64, 2)
    weights = inputs.normal(20_000).exp()
    inside = []
    x = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.Sphere())
    optimizer = tb.optim.RiemannianLBFGS([x])

    def closure():
        began = time.perf_counter()
        (loss := weights @ (x - target).square().sum(1)).backward()
        inside.append(time.perf_counter() - began)
        return loss

    (timed,) = race(lambda: optimizer.step(closure), rounds=1)
    detail = f"{timed.seconds - sum(inside):.2f} s outside the closure and {sum(inside):.2f} s in it"
    return Row("a step on 20,000 × 64 unit embeddings", "", f"{timed.seconds:.1f} s", detail=detail)


def run():
    yield from single_problems()
    yield many_rosenbrocks()
    yield embedding_table()
    M = tb.symmetrize_tensor(inputs.normal(1000, 50, 50), 2)
    start = inputs.unit_vectors(1000, 50, 1)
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

    T = tb.symmetrize_tensor(inputs.normal(15, 15, 15, 15))
    starts = inputs.unit_vectors(256, 15, 1)
    ours, peer = race(lambda: tb.z_eig(T, starts=starts), lambda: numpy_sshopm(T.numpy(), starts.numpy()), rounds=5)
    right = ours.result.value <= peer.result + 1e-9
    yield speedup("z_eig, 256 starts, order 4, n = 15", "NumPy adaptive SS-HOPM", ours.seconds, peer.seconds, 20, right)
