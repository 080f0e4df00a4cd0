"""The Optimizer interface on Rayleigh quotients, and `z_eig`."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymanopt
import scipy.optimize
import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, speedup, time_once
from torchbiq.manifolds import geoopt

TOLERANCE = 1e-6
MAX_ITER = 5000  # never reached
SHIFT_MARGIN = 1e-6  # Kolda and Mayo's τ
KINDS = (tb.optim.RiemannianLBFGS, tb.optim.RiemannianCG)


@dataclass
class Problem:
    work: str
    loss: Callable
    start: torch.Tensor
    manifold: geoopt.Manifold | None
    peer: str
    solve: Callable  # the peer's, from a start and a loss
    bar: float


def gradient_norms(M, x):
    """The Riemannian gradient's length, for each row's Rayleigh quotient."""
    image = (x[:, None] @ M)[:, 0]
    quotients = (image * x).sum(-1, keepdim=True)
    return 2 * (image - quotients * x).norm(dim=-1)


def with_closure(M, start, make, steps):
    """Run an optimizer with the analytic gradient, which every contestant gets."""
    x = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.Sphere())
    optimizer = make([x])
    batched = isinstance(optimizer, KINDS)

    @torch.no_grad()
    def closure():
        image = (x[:, None] @ M)[:, 0]
        x.grad = 2 * image
        if batched:
            return (image * x).sum(-1)
        return float((image * x).sum())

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
        cost = wrap(functools.partial(_cost, M))
        gradient = wrap(functools.partial(_gradient, M))
        problem = pymanopt.Problem(sphere, cost, euclidean_gradient=gradient)
        points.append(solver.run(problem, initial_point=start).point)
    return torch.tensor(np.array(points))


def _cost(M, x):
    return x @ M @ x


def _gradient(M, x):
    return 2 * M @ x


def numpy_sshopm(T, starts):
    """Kolda and Mayo's adaptive shift, for the smallest value of an order-4 tensor."""
    n = len(T)
    best = np.inf
    matrix = T.reshape(n * n, n * n)
    for x in starts:
        for _ in range(MAX_ITER):
            H = (matrix @ np.outer(x, x).ravel()).reshape(n, n)
            image = H @ x
            value = x @ image
            if np.linalg.norm(image - value * x) <= TOLERANCE:
                break
            shift = max(0, 3 * np.linalg.eigvalsh(H)[-1]) + SHIFT_MARGIN
            x = shift * x - image
            x /= np.linalg.norm(x)
        best = min(best, value)
    return best


def until_converged(kind, start, manifold, loss):
    if manifold is None:
        x = torch.nn.Parameter(start.clone())
    else:
        x = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    optimizer = kind([x], max_iter=MAX_ITER, tol=TOLERANCE)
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
        [x], max_iter=MAX_ITER, tolerance_grad=TOLERANCE, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        value = loss(x)
        value.backward()
        return value

    optimizer.step(closure)
    return x.detach()


def rosenbrock(x):
    off_valley = x[..., 1:] - x[..., :-1] ** 2
    return (100 * off_valley**2 + (1 - x[..., :-1]) ** 2).sum(-1)


def curved_problems():
    M = tb.symmetrize_tensor(inputs.normal(100, 100), 2)
    frame = torch.linalg.qr(inputs.normal(100, 5)).Q.contiguous()

    def quotient(x):
        return x @ M @ x

    def trace(X):
        return (X * (M @ X)).sum()

    on_sphere = functools.partial(by_pymanopt, pymanopt.manifolds.Sphere(100))
    vector = frame[:, 0].contiguous()
    yield Problem("one Rayleigh quotient, n = 100", quotient, vector, geoopt.Sphere(), "Pymanopt CG", on_sphere, bar=1)

    on_stiefel = functools.partial(by_pymanopt, pymanopt.manifolds.Stiefel(100, 5))
    metrics = {
        "one 100 × 5 Stiefel problem, Euclidean metric": geoopt.Stiefel(canonical=False),
        "the same, canonical metric": geoopt.Stiefel(),
    }
    for work, manifold in metrics.items():
        yield Problem(work, trace, frame, manifold, "Pymanopt CG", on_stiefel, bar=1)


def flat_problems():
    features = inputs.normal(500, 50)
    labels = inputs.unit_vectors(500, 1, seed=1)[:, 0]

    def logistic(w):
        return torch.nn.functional.softplus(-labels * (features @ w)).sum()

    for name, loss, n in (("Rosenbrock problem", rosenbrock, 20), ("logistic regression", logistic, 50)):
        start = torch.zeros(n, dtype=torch.float64)
        yield Problem(f"one {name}, n = {n}", loss, start, None, "torch.optim.LBFGS", by_torch_lbfgs, bar=0.9)


def single_problem(problem):
    """Each contestant differentiates the same torch loss."""
    calls = [functools.partial(until_converged, kind, problem.start, problem.manifold, problem.loss) for kind in KINDS]
    ours, cg, theirs = race(*calls, lambda: problem.solve(problem.start, problem.loss), rounds=7)
    right = problem.loss(ours.result) <= problem.loss(theirs.result) + 1e-9
    detail = f"RiemannianCG {theirs.seconds / cg.seconds:.2g}×"
    return speedup(problem.work, problem.peer, ours.seconds, theirs.seconds, problem.bar, right, detail)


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
        loss = weights @ (x - target).square().sum(1)
        loss.backward()
        inside.append(time.perf_counter() - began)
        return loss

    timed = time_once(lambda: optimizer.step(closure))
    detail = f"{timed.seconds - sum(inside):.2f} s outside the closure and {sum(inside):.2f} s in it"
    return Row("a step on 20,000 × 64 unit embeddings", "", f"{timed.seconds:.1f} s", detail=detail)


def many_quotients():
    M = tb.symmetrize_tensor(inputs.normal(1000, 50, 50), 2)
    start = inputs.unit_vectors(1000, 50, seed=1)
    makers = [functools.partial(kind, tol=TOLERANCE) for kind in KINDS]
    calls = [functools.partial(with_closure, M, start, make, steps=100) for make in makers]
    *ours, peer = race(*calls, lambda: pymanopt_loop(M.numpy(), start.numpy()), patience=8)
    for kind, timed, bar in zip(KINDS, ours, (10, None), strict=True):
        right = (gradient_norms(M, timed.result) <= 1.001 * TOLERANCE).all()
        work = f"1,000 Rayleigh quotients, {kind.__name__}"
        yield speedup(work, "Pymanopt CG loop", timed.seconds, peer.seconds, bar, right)

    for name, make, steps in (
        ("RiemannianAdam", functools.partial(geoopt.optim.RiemannianAdam, lr=0.03), 2000),
        ("RiemannianLineSearch", functools.partial(geoopt.optim.RiemannianLineSearch, cg_method="pr"), 500),
    ):
        timed = time_once(functools.partial(with_closure, M, start, make, steps))
        converged = (gradient_norms(M, timed.result) <= TOLERANCE).double().mean()
        detail = f"{converged:.0%} converged after {steps} steps"
        yield Row(f"the same by geoopt's {name}", "", f"{timed.seconds:.1f} s", detail=detail)


def z_eigenvalue():
    T = tb.symmetrize_tensor(inputs.normal(15, 15, 15, 15))
    starts = inputs.unit_vectors(256, 15, 1)
    ours, peer = race(lambda: tb.z_eig(T, starts=starts), lambda: numpy_sshopm(T.numpy(), starts.numpy()), rounds=5)
    right = ours.result.value <= peer.result + 1e-9
    work = "z_eig, 256 starts, order 4, n = 15"
    return speedup(work, "NumPy adaptive SS-HOPM", ours.seconds, peer.seconds, 20, right)


def run():
    for problem in (*curved_problems(), *flat_problems()):
        yield single_problem(problem)
    yield many_rosenbrocks()
    yield embedding_table()
    yield from many_quotients()
    yield z_eigenvalue()
