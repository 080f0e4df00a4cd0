"""The optimizer classes beside those of another checkout, whose folder `TORCHBIQ_BASELINE` names.

Each checkout works in a process of its own, and they take turns.
"""

import os
import statistics
from pathlib import Path

import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, Timed, process_in, skipped, speedup, time_once
from experiments.manifold_problems import SMALL_SIZES, Problem
from torchbiq.manifolds import geoopt

TOLERANCE = 1e-6
MAX_ITER = 5000
SOLVED_GAP = 1e-6
MISSES_BY_CHANCE = 0.02  # of a batch: two paths from one start may end in different local minima
KINDS = ("RiemannianLBFGS", "RiemannianCG")
FRAME_ITERATIONS = 20
MANIFOLDS = {
    "flat": geoopt.Euclidean,
    "sphere": geoopt.Sphere,
    "spheres": geoopt.Sphere,
    "grassmann": geoopt.EuclideanStiefel,
    "stiefel": geoopt.EuclideanStiefel,
    "rotations": geoopt.EuclideanStiefel,
    "positive definite": geoopt.SymmetricPositiveDefinite,
}


def _run(kind: str, problem: Problem, **options) -> Timed:
    """The result is the share of the problems that were solved."""
    pairs = zip(problem.start, problem.manifolds, strict=True)
    points = [geoopt.ManifoldParameter(start.clone(), manifold=MANIFOLDS[name]()) for start, name in pairs]
    optimizer = getattr(tb.optim, kind)(points, **options)
    timed = time_once(lambda: optimizer.step(lambda: problem.cost(*points, *problem.data)))
    is_solved = optimizer.converged & (problem.gap(*points) <= SOLVED_GAP)
    return Timed(timed.seconds, is_solved.double().mean().item())


def small_problems(kind: str, family, batch: tuple[int, ...]) -> Timed:
    return _run(kind, family(batch, **SMALL_SIZES[family]), tol=TOLERANCE, max_iter=MAX_ITER)


def large_frame(kind: str) -> Timed:
    """A few iterations on a loss that costs little."""
    start = torch.linalg.qr(inputs.normal(20_000, 64)).Q.contiguous()
    weights = inputs.normal(20_000, 1, seed=1)
    problem = Problem(("stiefel",), (start,), lambda X: (weights * X.square()).sum(), (), torch.zeros(()))
    return _run(kind, problem, max_iter=FRAME_ITERATIONS)


def _in_turns(processes, rounds: int, work, *arguments) -> list[Timed]:
    turns = [[process.submit(work, *arguments).result() for process in processes] for _ in range(rounds)]
    return [min(own, key=lambda timed: timed.seconds) for own in zip(*turns, strict=True)]


def _families(processes, kind: str, batch: tuple[int, ...], rounds: int):
    size = f"{batch[0]:,} problems" if batch else "one problem"
    ratios = []
    for family in SMALL_SIZES:
        ours, theirs = _in_turns(processes, rounds, small_problems, kind, family, batch)
        ratios.append(theirs.seconds / ours.seconds)
        right = ours.result >= theirs.result - MISSES_BY_CHANCE
        detail = f"solves {ours.result:.1%} against {theirs.result:.1%}"
        work = f"{kind}, {family.__name__}, {size}"
        yield speedup(work, "the baseline", ours.seconds, theirs.seconds, None, right, detail)
    yield Row(f"{kind}, {size}: the geometric mean", "the baseline", f"{statistics.geometric_mean(ratios):.2f}×")


def run():
    baseline = os.environ.get("TORCHBIQ_BASELINE")
    if not baseline:
        yield skipped("the optimizers beside an earlier checkout", "TORCHBIQ_BASELINE is not set")
        return
    with process_in(Path(__file__).parents[2]) as ours, process_in(Path(baseline)) as theirs:
        processes = (ours, theirs)
        for kind in KINDS:
            yield from _families(processes, kind, batch=(), rounds=15)
            yield from _families(processes, kind, batch=(1000,), rounds=2)
            now, before = _in_turns(processes, 2, large_frame, kind)
            work = f"{kind}, {FRAME_ITERATIONS} iterations on a frame of 20,000 × 64"
            yield speedup(work, "the baseline", now.seconds, before.seconds, None)
