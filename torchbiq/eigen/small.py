"""The kernel for large batches of 2 × 2 to 3 × 3 tensors.

For a fixed y the best x is an eigenvector, so a scan over a grid of y shows every wide basin. Safeguarded
Newton steps then run from the grid's low points, with the batch on the last axis throughout.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import CHUNK_BYTES, chunks
from torchbiq._runtime import maybe_compiled
from torchbiq.eigen import closed_forms as cf
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.optim.loop import State, Status
from torchbiq.optim.newton import MEMORY

SIZES = (2, 3)
_DIRECTIONS = {2: 32, 3: 112}
_NEIGHBOURS = {2: 2, 3: 4}
_ROUNDS = (4, 1, 1, 2, 4, 6, 10, 12)  # Newton steps between two sweeps of the finished runs
MAX_STEPS = sum(_ROUNDS)
_FUSED_BLOCK = 4680  # problems
_MARGIN = 0.15  # how far above the lowest a grid point may be, as a share of the largest coefficient


@functools.cache
def _grid(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Evenly spread directions up to sign, `(n, G)`, on no symmetry axis; their products; the nearest to each."""
    count = _DIRECTIONS[n]
    index = torch.arange(count, dtype=torch.float64, device="cpu") + 0.4
    if n == 2:
        points = torch.stack([(index * math.pi / count).cos(), (index * math.pi / count).sin()])
    else:
        height, angle = index / count, index * math.pi * (3 - math.sqrt(5))
        radius = (1 - height**2).sqrt()
        points = torch.stack([radius * angle.cos(), radius * angle.sin(), height])
    nearest = (points.T @ points).abs().topk(_NEIGHBOURS[n] + 1, dim=0).indices[1:]
    return points, torch.stack(cf.pack(points.unbind(), points.unbind()), 1).float(), nearest.contiguous()


def _landscape(matrix: Tensor, features: Tensor) -> Tensor:
    """The smallest eigenvalue of `C(y)` at each direction, `(G, P)`, in float32."""
    if torch.compiler.is_compiling():  # written out, the product fuses with what follows
        return cf.lowest_value(_contract(matrix, features.T[..., None].unbind()))
    return cf.lowest_value((features @ matrix).unbind())


def _low_points(values: Tensor, neighbours: Tensor) -> Tensor:
    ceiling = values.index_select(0, neighbours[0]).clamp_(max=values.amin(0) + _MARGIN)
    for index in neighbours[1:]:
        ceiling.clamp_(max=values.index_select(0, index))
    return values <= ceiling


def _scan(matrix: Tensor, n: int, compile: bool) -> tuple[Tensor, Tensor]:
    """The problem, `(C,)`, and the y, `(n, C)`, of each local minimum of the grid."""
    grid, features, neighbours = (tensor.to(matrix.device) for tensor in _grid(n))
    problems, directions = [], []
    for part in chunks(matrix.shape[-1], 4 * len(features), 2**19 if matrix.is_cpu else CHUNK_BYTES):
        values = maybe_compiled(_landscape, compile and part.stop - part.start > len(features))(
            matrix[..., part].float(), features
        )
        direction, problem = _low_points(values, neighbours).nonzero().unbind(1)
        problems.append(problem + part.start)
        directions.append(direction)
    problem, direction = (_at_least_a_few(torch.cat(parts), compile) for parts in (problems, directions))
    return problem, _columns(grid.to(matrix), direction)


def _contract(matrix: Tensor, packed: cf.Vector) -> cf.Vector:
    return [cf.dot(row.unbind(), packed) for row in matrix.unbind()]


def _first_runs(matrix: Tensor, y: Tensor) -> list[Tensor]:
    """A run is a list of rows: five numbers named in `_newton`, then its point and its pending step."""
    x = cf.lowest_vector(_contract(matrix, cf.pack(y.unbind(), y.unbind())))
    blank = [torch.zeros_like(x[0]) for _ in range(4 + len(x) + len(y))]
    return [*blank[:4], blank[0] + torch.inf, *x, *(entry.clone() for entry in y.unbind()), *blank[4:]]


def _derivatives(matrix: Tensor, x: cf.Vector, y: cf.Vector) -> tuple[Tensor, cf.Vector, list[cf.Vector]]:
    """f, and half its gradient and Hessian (the lower triangle) in the bases `tangents` of x and y."""
    us, vs = cf.tangents(x), cf.tangents(y)
    on_x, on_y = _contract(matrix, cf.pack(y, y)), _contract(matrix.transpose(0, 1), cf.pack(x, x))
    value = cf.dot(x, cf.times(on_x, x))
    x_turns = [cf.pack(x, u) for u in us]
    gradient: list[Tensor] = []
    hessian: list[cf.Vector] = []
    for point, basis, quadratic in ((x, us, on_x), (y, vs, on_y)):
        for index, tangent in enumerate(basis):
            image = cf.times(quadratic, tangent)
            gradient.append(cf.dot(image, point))
            row = [cf.dot(image, other) for other in basis[:index]] + [cf.dot(image, tangent) - value]
            if basis is vs:
                y_turn = _contract(matrix, cf.pack(y, tangent))
                row = [2 * cf.dot(y_turn, x_turn) for x_turn in x_turns] + row
            hessian.append(row)
    return value, gradient, hessian


def _newton(matrix: Tensor, run: list[Tensor]) -> list[Tensor]:
    """Try each run's pending step: take it and plan the next, or shorten it."""
    m, n = (2 if size == 3 else 3 for size in matrix.shape[:2])
    ceiling, point, step = run[4], run[5 : 5 + m + n], run[5 + m + n :]
    moved = [p + s for p, s in zip(point, step, strict=True)]
    x, y = cf.normalized(moved[:m]), cf.normalized(moved[m:])
    value, gradient, hessian = _derivatives(matrix, x, y)

    noise = _noise(value)
    residual = cf.dot(gradient, gradient).sqrt()
    solution, pivot = cf.descent_solve(hessian, gradient, 0.5 * residual + noise)
    # What the run might still gain: many times Newton's forecast, where the function is convex.
    hope = torch.where(pivot > residual, 16 * cf.dot(gradient, solution), torch.inf).minimum(2 * residual)
    factor = -(0.4 * cf.dot(solution, solution).rsqrt()).clamp(max=1)
    solution = [factor * entry for entry in solution]
    new_step = [cf.dot(entries, solution[: m - 1]) for entries in zip(*cf.tangents(x), strict=True)]
    new_step += [cf.dot(entries, solution[m - 1 :]) for entries in zip(*cf.tangents(y), strict=True)]

    new = [value, residual, pivot, hope, value + ((ceiling - value) * MEMORY).minimum(hope + 1e-3), *x, *y, *new_step]
    kept = [*run[: 5 + m + n], *(entry / 4 for entry in step)]
    accepted = value <= ceiling + noise
    return [torch.where(accepted, a, b) for a, b in zip(new, kept, strict=True)]


def _noise(like: Tensor) -> float:
    return 32 * torch.finfo(like.dtype).eps


@dataclass
class _Runs:
    """The Newton runs still going, along the last axis."""

    problem: Tensor
    matrix: Tensor
    rows: list[Tensor]


class _Search:
    """Advances runs, and collects a report from each that finishes: value, residual, point, settled, steps."""

    def __init__(self, kernel: PackedKernel, tolerance: Tensor, max_iter: int, compile: bool) -> None:
        self.kernel, self.tolerance, self.compile = kernel, tolerance, compile
        self.last_step = min(max_iter + 1, MAX_STEPS)  # the first only evaluates the start
        self.best_finished = torch.full_like(tolerance, torch.inf)
        self.problems: list[Tensor] = []
        self.reports: list[Tensor] = []

    def begin(self, part: slice) -> _Runs:
        matrices = self.kernel.matrix[part].permute(1, 2, 0)
        problem, y = _scan(matrices, self.kernel.sizes[1], self.compile)
        matrix = _columns(matrices, problem)
        return _Runs(problem + part.start, matrix, maybe_compiled(_first_runs, self.compile)(matrix, y))

    def advance(self, runs: _Runs, done: int, count: int) -> _Runs:
        """Take `count` more steps after `done`, and return the runs that are to go on."""
        problem, rows, steps = runs.problem, runs.rows, min(done + count, self.last_step)
        for _ in range(steps - done):
            rows = maybe_compiled(_newton, self.compile)(runs.matrix, rows)
        (value, residual, pivot, hope), tolerance = rows[:4], self.tolerance.index_select(0, problem)
        noise = _noise(value)
        # Symmetry makes many runs tie. Only a problem's leader goes on, and those that could still beat it.
        best = self.best_finished.scatter_reduce(0, problem, value, "amin").index_select(0, problem)
        leader = (value == best) & (best < self.best_finished.index_select(0, problem))
        alive = leader | (value - hope < best - tolerance.clamp(noise, 1e-7))
        settled = (residual <= tolerance) & (pivot >= -(noise**0.5) - 4 * residual)
        leaving = alive if steps == self.last_step else alive & settled

        index = leaving.nonzero()[:, 0]
        report = [
            row.index_select(0, index) for row in (value, residual, *rows[5 : 5 + sum(self.kernel.sizes)], settled)
        ]
        self.problems.append(problem.index_select(0, index))
        self.reports.append(torch.stack([*report, torch.full_like(report[0], steps - 1)]))
        self.best_finished.scatter_reduce_(0, self.problems[-1], report[0], "amin")
        index = _at_least_a_few((alive & ~leaving).nonzero()[:, 0], self.compile)
        return _Runs(problem[index], _columns(runs.matrix, index), [row.index_select(0, index) for row in rows])


def solve_small(kernel: PackedKernel, tolerance: Tensor, max_iter: int, compile: bool) -> State:
    """The best run of each problem, as a solver's outcome with one start. RUNNING marks the unfinished."""
    search, count = _Search(kernel, tolerance, max_iter, compile), len(tolerance)
    # Most steps fall in the first round. Fused, they wait on memory, so they run a cache's worth at a time.
    block = _FUSED_BLOCK if compile and tolerance.is_cpu else count
    parts = [search.advance(search.begin(part), 0, _ROUNDS[0]) for part in chunks(count, 1, block)]
    rows = [torch.cat(pieces) for pieces in zip(*(part.rows for part in parts), strict=True)]
    runs = _Runs(torch.cat([part.problem for part in parts]), torch.cat([part.matrix for part in parts], -1), rows)
    for done, length in zip(itertools.accumulate(_ROUNDS), _ROUNDS[1:], strict=False):
        if len(runs.problem):
            runs = search.advance(runs, done, length)
    return _winners(torch.cat(search.problems), torch.cat(search.reports, 1), count, _noise(tolerance))


def _at_least_a_few(index: Tensor, compile: bool) -> Tensor:
    """Repeat a short list of runs, since torch.compile would compile again for each small count."""
    return index.repeat(8) if compile and len(index) < 8 else index


def _columns(tensor: Tensor, index: Tensor) -> Tensor:
    return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))


def _winners(problem: Tensor, reports: Tensor, count: int, noise: float) -> State:
    """Each problem's lowest report, a settled one if values tie."""
    rank = reports[0] - noise * reports[-2]
    lowest = rank.new_full((count,), torch.inf).scatter_reduce(0, problem, rank, "amin")
    places = torch.arange(len(rank), device=rank.device).masked_fill(rank > lowest[problem], len(rank))
    first = places.new_full((count,), len(rank)).scatter_reduce(0, problem, places, "amin")
    winner = _columns(reports, first).T[:, None]
    return {
        "point": winner[..., 2:-2],
        "value": winner[..., :1] / 2,
        "residual": winner[..., 1:2],
        "status": torch.where(winner[..., -2:-1] > 0, int(Status.CONVERGED), int(Status.RUNNING)),
        "iterations": winner[..., -1:].long(),
    }
