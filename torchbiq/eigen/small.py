"""The kernel for large batches of 2 × 2 to 3 × 3 tensors.

For a fixed y the best x is an eigenvector, so a scan over a grid of y shows every wide basin. Safeguarded
Newton steps then run from the grid's low points, with the batch on the last axis throughout.
"""

import functools
import math

import torch
from torch import Tensor

from torchbiq._checks import chunks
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
_MARGIN = 0.15  # how far above the lowest a grid point may be, as a share of the largest coefficient


@functools.cache
def _grid(n: int) -> tuple[list[list[float]], list[list[int]]]:
    """Evenly spread directions up to sign, `(n, G)`, on no symmetry axis, and the nearest to each."""
    count = _DIRECTIONS[n]
    index = torch.arange(count, dtype=torch.float64, device="cpu") + 0.4
    if n == 2:
        points = torch.stack([(index * math.pi / count).cos(), (index * math.pi / count).sin()])
    else:
        height, angle = index / count, index * math.pi * (3 - math.sqrt(5))
        radius = (1 - height**2).sqrt()
        points = torch.stack([radius * angle.cos(), radius * angle.sin(), height])
    nearest = (points.T @ points).abs().topk(_NEIGHBOURS[n] + 1, dim=0).indices[1:]
    return points.tolist(), nearest.tolist()


def _landscape(acoustic: Tensor) -> Tensor:
    return cf.lowest_value(acoustic.unbind())


def _low_points(values: Tensor, neighbours: Tensor) -> Tensor:
    ceiling = values.index_select(0, neighbours[0]).clamp_(max=values.amin(0) + _MARGIN)
    for index in neighbours[1:]:
        ceiling.clamp_(max=values.index_select(0, index))
    return values <= ceiling


def _scan(matrix: Tensor, n: int, compile: bool) -> tuple[Tensor, Tensor]:
    """The problem, `(C,)`, and the y, `(n, C)`, of each local minimum of the grid."""
    points, nearest = _grid(n)
    grid, neighbours = matrix.new_tensor(points), torch.tensor(nearest, device=matrix.device)
    features = torch.stack(cf.pack(grid.unbind(), grid.unbind()), 1).float()
    masks = []
    budget = 2**19 if matrix.is_cpu else 2**26  # a CPU wants each temporary in its cache
    for part in chunks(matrix.shape[-1], 4 * len(features), budget):
        values = maybe_compiled(_landscape, compile and part.stop - part.start > 128)(
            features @ matrix[..., part].float()
        )
        masks.append(_low_points(values, neighbours))
    places = _at_least_a_few(torch.cat([mask.T for mask in masks]).flatten().nonzero()[:, 0], compile)
    return places // len(features), _columns(grid, places % len(features))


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


def solve_small(kernel: PackedKernel, tolerance: Tensor, max_iter: int, compile: bool) -> State:
    """The best run of each problem, as a solver's outcome with one start. RUNNING marks the unfinished."""
    matrices = kernel.matrix.permute(1, 2, 0).contiguous()
    noise, count = _noise(matrices), len(kernel.matrix)
    problem, y = _scan(matrices, kernel.sizes[1], compile)
    matrix = _columns(matrices, problem)
    run = maybe_compiled(_first_runs, compile)(matrix, y)
    best_finished = matrices.new_full((count,), torch.inf)
    problems, reports, steps = [], [], 0
    for length in _ROUNDS:
        for _ in range(min(length, max_iter + 1 - steps)):
            run = maybe_compiled(_newton, compile)(matrix, run)
            steps += 1
        value, residual, pivot, hope = run[:4]
        # Symmetry makes many runs tie. Only a problem's leader goes on, and those that could still beat it.
        best = best_finished.scatter_reduce(0, problem, value, "amin")[problem]
        leader = (value == best) & (best < best_finished[problem])
        alive = leader | (value - hope < best - tolerance[problem].clamp(noise, 1e-7))
        settled = (residual <= tolerance[problem]) & (pivot >= -(noise**0.5) - 4 * residual)
        leaving = alive if steps > max_iter or steps == MAX_STEPS else alive & settled

        index = leaving.nonzero()[:, 0]
        rows = [value, residual, *run[5 : 5 + sum(kernel.sizes)], settled, torch.full_like(value, steps - 1)]
        problems.append(problem[index])
        reports.append(torch.stack([row.index_select(0, index) for row in rows]))
        best_finished = best_finished.scatter_reduce(0, problems[-1], reports[-1][0], "amin")
        index = (alive & ~leaving).nonzero()[:, 0]
        if len(index) == 0:
            break
        if len(index) < len(problem):
            index = _at_least_a_few(index, compile)
            problem, matrix = problem[index], _columns(matrix, index)
            run = [row.index_select(0, index) for row in run]
    return _winners(torch.cat(problems), torch.cat(reports, 1), count, noise)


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
