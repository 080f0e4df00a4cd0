"""Newton's method for large batches of 2 × 2 to 3 × 3 tensors, with the batch on the last axis.

It minimises `g(y) = λmin(C(y))`, so x is always the exact best answer to y. A large bulk modulus cuts a narrow
curved valley into `f`, along which joint steps in x and y crawl; `g` is the smooth floor of that valley.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq import _closed_forms as cf
from torchbiq._memory import chunks
from torchbiq._torch_compat import maybe_compiled
from torchbiq._tuning import tuning
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.eigen.small.grid_scan import columns, grid_starts
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.optim.loop import Status, relative_tolerance

SIZES = (2, 3)
_ROUNDS = (2, 1, 1, 1, 1, 2, 4, 6, 10, 12)  # Newton steps between two sweeps of the finished runs
MAX_STEPS = sum(_ROUNDS)
_FUSED_BLOCK = 4680  # problems whose runs fit in the cache
_FEWEST_COMPILED = 8  # runs; torch.compile would compile again for each smaller count
_NOISE = tuning.SMALL_NOISE_ROUNDINGS * torch.finfo(torch.float64).eps


class _Iterate(NamedTuple):
    """Runs at their last accepted point. Values are those of `f`."""

    value: Tensor
    residual: Tensor
    curvature: Tensor  # the least pivot of the Hessian of g
    predicted_decrease: Tensor  # what the run might still gain
    x: cf.Vector
    y: cf.Vector
    step: cf.Vector  # the move of y to try next

    def take(self, index: Tensor) -> "_Iterate":
        def pick(row: Tensor) -> Tensor:
            return row.index_select(0, index)

        vectors = ([pick(row) for row in vector] for vector in (self.x, self.y, self.step))
        return _Iterate(
            pick(self.value), pick(self.residual), pick(self.curvature), pick(self.predicted_decrease), *vectors
        )


def _at(matrix: Tensor, y: cf.Vector) -> _Iterate:
    """The iterate at a unit vector y, with its damped Newton step."""
    (value, *higher), (x, *others) = cf.eigensystem(cf.contract(matrix, cf.pack(y, y)))
    turns = cf.tangents(y)
    on_y = cf.contract(matrix.transpose(0, 1), cf.pack(x, x))
    images = [cf.times(on_y, turn) for turn in turns]
    gradient = [cf.dot(image, y) for image in images]
    residual = cf.dot(gradient, gradient).sqrt()
    damping = 0.5 * residual + _NOISE

    # The Hessian of g is that of f in y, less what x gains by turning towards each other eigenvector.
    pairs = [cf.pack(x, other) for other in others]
    changes = [cf.contract(matrix, cf.pack(y, t)) for t in turns]
    weights = [(4 / (eigenvalue - value + damping).clamp_min(_NOISE)).sqrt() for eigenvalue in higher]
    pulls = [[cf.dot(change, pair) * w for pair, w in zip(pairs, weights, strict=True)] for change in changes]
    hessian = []  # its lower triangle
    for a, (image, pull) in enumerate(zip(images, pulls, strict=True)):
        row = [cf.dot(image, turns[b]) - cf.dot(pull, pulls[b]) for b in range(a + 1)]
        row[a] = row[a] - value
        hessian.append(row)

    solution, curvature = cf.descent_solve(hessian, gradient, damping)
    is_convex = curvature > residual
    forecast = torch.where(is_convex, tuning.FORECAST_SAFETY * cf.dot(gradient, solution), torch.inf)
    predicted_decrease = forecast.minimum(tuning.WAY_LEFT * residual)
    factor = -(tuning.SMALL_MAX_STEP * cf.dot(solution, solution).rsqrt()).clamp(max=1)
    step = [factor * cf.dot(entries, solution) for entries in zip(*turns, strict=True)]
    return _Iterate(value, residual, curvature, predicted_decrease, x, y, step)


def _newton(matrix: Tensor, run: _Iterate) -> _Iterate:
    """Try each run's step: take it and plan the next, or shorten it."""
    new = _at(matrix, cf.normalized([entry + move for entry, move in zip(run.y, run.step, strict=True)]))
    accepted = new.value <= run.value + _NOISE

    def either(a: cf.Vector, b: cf.Vector) -> list[Tensor]:
        return [torch.where(accepted, *pair) for pair in zip(a, b, strict=True)]

    value, residual, curvature, predicted_decrease = either(new[:4], run[:4])
    step = either(new.step, [move * tuning.SMALL_STEP_CUT for move in run.step])
    return _Iterate(value, residual, curvature, predicted_decrease, either(new.x, run.x), either(new.y, run.y), step)


def _is_minimum(run: _Iterate, tolerance: Tensor) -> Tensor:
    """Whether a run is stationary, and its curvature no further below 0 than its own error explains."""
    allowed = (tuning.SADDLE_TOLERANCES * tolerance).clamp(tuning.LEAST_SADDLE_CURVATURE, tuning.MOST_SADDLE_CURVATURE)
    least_curvature = -allowed - tuning.SADDLE_RESIDUALS * run.residual
    return (run.residual <= tolerance) & (run.curvature >= least_curvature)


@dataclass
class _Going:
    """The runs that are still going, and the problem and the matrix of each."""

    problem: Tensor
    matrix: Tensor
    run: _Iterate


class _Search:
    """Advances runs, and collects those that finish."""

    def __init__(self, problems: Problems, max_iter: int, compile: bool) -> None:
        kernel = problems.kernel
        assert isinstance(kernel, PackedKernel)
        self.swapped = kernel.sizes[0] < kernel.sizes[1]  # the longer side is the one to eliminate
        self.matrices = kernel.matrix.permute(2, 1, 0) if self.swapped else kernel.matrix.permute(1, 2, 0)
        self.offset = kernel.shift / kernel.unit
        self.tolerance = problems.tolerance.flatten()
        self.rtol = problems.rtol
        self.last_step = min(max_iter, MAX_STEPS)
        self.compile = compile
        self.best_finished = torch.full_like(self.offset, torch.inf)
        self.problems: list[Tensor] = []
        self.finished: list[Runs] = []

    def begin(self, part: slice) -> _Going:
        problem, y = grid_starts(self.matrices[..., part], self.offset[part], self.compile)
        index = self._at_least_a_few(torch.arange(len(problem), device=problem.device))
        matrix = columns(self.matrices[..., part], problem[index])
        run = maybe_compiled(_at, self.compile)(matrix, [row[index] for row in y])
        return _Going(problem[index] + part.start, matrix, run)

    def _at_least_a_few(self, index: Tensor) -> Tensor:
        if self.compile and len(index) < _FEWEST_COMPILED:
            return index.repeat(_FEWEST_COMPILED)
        return index

    def advance(self, going: _Going, done: int, count: int) -> _Going:
        """Take `count` more steps after `done`, and return the runs that are to go on."""
        problem = going.problem
        run = going.run
        steps = min(done + count, self.last_step)
        for _ in range(steps - done):
            run = maybe_compiled(_newton, self.compile)(going.matrix, run)
        tolerance = self.tolerance.index_select(0, problem)
        if self.rtol is not None:
            size = (run.value + self.offset.index_select(0, problem)).abs()
            tolerance = relative_tolerance(tolerance, self.rtol, size, _NOISE)
        # Symmetry makes many runs tie. Only a problem's leader goes on, and those that could still beat it.
        best = self.best_finished.scatter_reduce(0, problem, run.value, "amin").index_select(0, problem)
        leader = (run.value == best) & (best < self.best_finished.index_select(0, problem))
        to_beat = best - tolerance.clamp(_NOISE, tuning.GAIN_WORTH_HAVING)
        alive = leader | (run.value - run.predicted_decrease < to_beat)
        converged = _is_minimum(run, tolerance)
        leaving = alive if steps == self.last_step else alive & converged

        index = leaving.nonzero()[:, 0]
        ended = run.take(index)
        point = torch.stack([*ended.y, *ended.x] if self.swapped else [*ended.x, *ended.y], 1)
        status = torch.where(converged[index], int(Status.CONVERGED), int(Status.RUNNING))
        self.finished.append(Runs(point, ended.value / 2, ended.residual, status, torch.full_like(status, steps)))
        self.problems.append(problem[index])
        self.best_finished.scatter_reduce_(0, self.problems[-1], ended.value, "amin")
        index = self._at_least_a_few((alive & ~leaving).nonzero()[:, 0])
        return _Going(problem[index], columns(going.matrix, index), run.take(index))

    def winners(self) -> Runs:
        """Each problem's lowest finished run, a converged one if values tie."""
        problem = torch.cat(self.problems)
        runs = Runs.joined(self.finished, 0)
        count = len(self.offset)
        rank = runs.value - _NOISE * (runs.status == int(Status.CONVERGED)).to(runs.value)
        lowest = rank.new_full((count,), torch.inf).scatter_reduce(0, problem, rank, "amin")
        places = torch.arange(len(rank), device=rank.device).masked_fill(rank > lowest[problem], len(rank))
        first = places.new_full((count,), len(rank)).scatter_reduce(0, problem, places, "amin")
        return runs.map(lambda tensor: tensor.index_select(0, first)[:, None])


def solve_small(problems: Problems, max_iter: int, compile: bool) -> Runs:
    """The best run of each problem of a `PackedKernel`. The status RUNNING marks the unfinished."""
    search = _Search(problems, max_iter, compile)
    count = len(problems.tolerance)
    # Fused, the steps wait on memory, so they run a cache's worth at a time.
    for part in chunks(count, 1, _FUSED_BLOCK if compile and problems.tolerance.is_cpu else count):
        going = search.begin(part)
        for done, length in zip(itertools.accumulate(_ROUNDS, initial=0), _ROUNDS, strict=False):
            if len(going.problem):
                going = search.advance(going, done, length)
    winners = search.winners()
    return replace(winners, value=winners.value.masked_fill(winners.value.abs() < tuning.SMALL_ZERO, 0))
