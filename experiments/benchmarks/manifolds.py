"""`minimize` beside Pymanopt on standard problems. Both differentiate the same torch cost."""

import dataclasses
import functools
import statistics
from unittest import mock

import numpy as np
import pymanopt
import scipy.linalg
import torch

import torchbiq as tb
from experiments import manifold_problems
from experiments.benchmarks.harness import Row, race, speedup, time_once
from experiments.manifold_problems import SMALL_SIZES, Problem

TOLERANCE = 1e-6
MAX_ITER = 1000  # the default of both. A few completion problems have no minimum, and take them all
MAX_ITER_ALONE = 50_000  # never reached
SOLVED_GAP = 1e-6
MISSED_GAP = 1e-2
BATCH = 1000
TRIED_ROWS = 20  # on which the faster of the peer's methods is chosen
MISSES_BY_CHANCE = 0.02  # of a batch: two paths from one start may end in different local minima
LEAST_MEAN_SPEEDUP = 50
MOST_PRECONDITIONED_CALLS = 30
PEERS = {"CG": pymanopt.optimizers.ConjugateGradient, "trust regions": pymanopt.optimizers.TrustRegions}
LARGE = (*SMALL_SIZES, manifold_problems.gate_synthesis, manifold_problems.laplacian)


def _peers_manifold(name: str, start: torch.Tensor):
    kinds = pymanopt.manifolds
    if name == "sphere":
        return kinds.Sphere(_as_peers(name, start).size)
    if name == "spheres":
        return kinds.Oblique(*start.mT.shape)
    if name == "rotations":
        return kinds.Stiefel(3, 3, k=len(start))
    if name == "unitary":
        return kinds.UnitaryGroup(len(start))
    if name == "positive definite":
        return kinds.SymmetricPositiveDefinite(len(start))
    return {"flat": kinds.Euclidean, "stiefel": kinds.Stiefel, "grassmann": kinds.Grassmann}[name](*start.shape)


def _as_peers(name: str, point: torch.Tensor) -> np.ndarray:
    """Pymanopt's spheres are real, and its tables hold them as columns."""
    if name == "sphere" and point.is_complex():
        return torch.view_as_real(point).flatten().numpy()
    return (point.mT if name == "spheres" else point).numpy()


def _as_ours(name: str, point: torch.Tensor, start: torch.Tensor) -> torch.Tensor:
    if name == "sphere" and start.is_complex():
        return torch.view_as_complex(point.view(-1, 2))
    return point.mT if name == "spheres" else point


def by_pymanopt(method: str, problem: Problem, max_iter: int = MAX_ITER) -> list[torch.Tensor]:
    factors = list(map(_peers_manifold, problem.manifolds, problem.start))
    starts = list(map(_as_peers, problem.manifolds, problem.start))
    is_product = len(factors) > 1
    manifold = pymanopt.manifolds.Product(factors) if is_product else factors[0]

    @pymanopt.function.pytorch(manifold)
    def cost(*points):
        return problem.cost(*map(_as_ours, problem.manifolds, points, problem.start), *problem.data)

    optimizer = PEERS[method](min_gradient_norm=TOLERANCE, max_iterations=max_iter, verbosity=0)
    end = optimizer.run(pymanopt.Problem(manifold, cost), initial_point=starts if is_product else starts[0]).point
    ends = map(torch.from_numpy, end if is_product else [end])
    return list(map(_as_ours, problem.manifolds, ends, problem.start))


def pymanopt_loop(method: str, problems: Problem, rows: int) -> list[torch.Tensor]:
    ends = []
    for row in range(rows):
        start, data = (tuple(tensor[row] for tensor in tensors) for tensors in (problems.start, problems.data))
        ends.append(by_pymanopt(method, dataclasses.replace(problems, start=start, data=data)))
    return [torch.stack(own) for own in zip(*ends, strict=True)]


def by_minimize(problem: Problem, method: str = "lbfgs", **options) -> tb.Minimum:
    options = {"args": problem.data, "method": method, "tol": TOLERANCE, "max_iter": MAX_ITER} | options
    return tb.minimize(problem.cost, problem.start, problem.geoopt_manifolds(), **options)


def _solved(problem: Problem, points) -> float:
    return (problem.gap(*points) <= SOLVED_GAP).double().mean().item()


def batches():
    ratios = []
    for family, sizes in SMALL_SIZES.items():
        problems = family((BATCH,), **sizes)
        tried = race(*(functools.partial(pymanopt_loop, method, problems, TRIED_ROWS) for method in PEERS), rounds=2)
        _, method = min(zip((timed.seconds for timed in tried), PEERS, strict=True))
        loop = functools.partial(pymanopt_loop, method, problems, BATCH)
        ours, peer = race(functools.partial(by_minimize, problems), loop, patience=5)
        solved, peer_solved = _solved(problems, ours.result.x), _solved(problems, peer.result)
        right = solved >= peer_solved - MISSES_BY_CHANCE
        detail = f"solves {solved:.1%}, and the peer {peer_solved:.1%}"
        ratios.append(peer.seconds / ours.seconds)
        work = f"{BATCH:,} of {family.__name__}"
        yield speedup(work, f"Pymanopt {method} loop", ours.seconds, peer.seconds, None, right, detail)
    mean = statistics.geometric_mean(ratios)
    yield Row("their geometric mean", "", f"{mean:.0f}×", f"{LEAST_MEAN_SPEEDUP}×", mean >= LEAST_MEAN_SPEEDUP)


def _single_problem(work: str, problem: Problem) -> Row:
    alone = {"max_iter": MAX_ITER_ALONE}
    calls = [functools.partial(by_minimize, problem, method, **alone) for method in ("lbfgs", "trust-regions")]
    calls += [functools.partial(by_pymanopt, method, problem, **alone) for method in PEERS]
    lbfgs, trust_regions, *peers = race(*calls, patience=3)
    method, peer = min(zip(PEERS, peers, strict=True), key=lambda named: named[1].seconds)
    gaps = [float(problem.gap(*points)) for points in (lbfgs.result.x, trust_regions.result.x, peer.result)]
    shown = ", ".join(f"{gap:.0e}" for gap in gaps)
    detail = f"trust regions take {trust_regions.seconds:.3g} s; above the least value by {shown}"
    if gaps[-1] > MISSED_GAP:
        return Row(work, "Pymanopt, which misses", f"{lbfgs.seconds:.3g} s", detail=detail)
    right = bool(lbfgs.result.converged and trust_regions.result.converged)
    return speedup(work, f"Pymanopt {method}", lbfgs.seconds, peer.seconds, None, right, detail)


def single_problems():
    for family in LARGE:
        yield _single_problem(f"one {family.__name__}", family())
    yield _single_problem("one chain of rotations, with no loop", manifold_problems.rotations(loops=0))


def preconditioned_laplacian():
    problem = manifold_problems.laplacian(n=3000)
    bands = np.repeat([[-1.0], [2.0]], len(problem.start[0]), axis=1)

    def inverse_laplacian(points, vectors):
        return (torch.from_numpy(scipy.linalg.solveh_banded(bands, vectors[0].numpy())),)

    def calls(method: str, preconditioner) -> int:
        cost = mock.Mock(side_effect=problem.cost)
        counted = dataclasses.replace(problem, cost=cost)
        assert by_minimize(counted, method, preconditioner=preconditioner, max_iter=MAX_ITER_ALONE).converged
        return cost.call_count

    counts = [calls(method, inverse_laplacian) for method in ("lbfgs", "cg", "trust-regions")]
    figure = ", ".join(map(str, counts))
    detail = f"L-BFGS takes {calls('lbfgs', None):,} without"
    work = "calls for a preconditioned Laplacian of size 3,000: L-BFGS, CG, trust regions"
    yield Row(work, "", figure, str(MOST_PRECONDITIONED_CALLS), max(counts) <= MOST_PRECONDITIONED_CALLS, detail)


def _forward_and_backward(problem: Problem) -> tuple[float, float]:
    data = tuple(tensor.clone().requires_grad_() for tensor in problem.data)
    forward = time_once(lambda: by_minimize(problem, args=data))
    x = forward.result.x[0]
    outer = (x @ x.mH if x.ndim > len(problem.least.shape) + 1 else x * x.conj()).real.sin()
    backward = time_once(lambda: outer[forward.result.converged].sum().backward())
    return forward.seconds, backward.seconds


def backward_passes():
    families = (manifold_problems.subspace, manifold_problems.brockett, manifold_problems.procrustes)
    for family in (*families, manifold_problems.karcher_mean, manifold_problems.phase_retrieval):
        for work, problem in (("one", family()), (f"{BATCH:,} of", family((BATCH,), **SMALL_SIZES[family]))):
            forward, backward = map(min, zip(*(_forward_and_backward(problem) for _ in range(3)), strict=True))
            figure = f"{backward / forward:.2f} of forward"
            yield Row(f"backward through {work} {family.__name__}", "", figure, "1", backward <= forward)


def run():
    yield from batches()
    yield from single_problems()
    yield from preconditioned_laplacian()
    yield from backward_passes()
