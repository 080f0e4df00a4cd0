"""The minimum of many sextic forms on the sphere: a scan, then Newton's method from every basin that could hold it.

Batches run along the last axis, so that each operation is one pass over contiguous numbers.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import chunk_bytes, chunks
from torchbiq.forms.exact import EPS

_GRID, _NEIGHBOURS, _NODES = 300, 6, 40
#: A grid point is within 0.11 of each minimum, and a sextic's curvature is at most 36 times half its range.
SLACK = 0.11**2 * 36 / 4
_ITERATIONS = 100
_PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


def _exponents(degree: int) -> list[tuple[int, int, int]]:
    return [(a, b, degree - a - b) for a in range(degree + 1) for b in range(degree + 1 - a)]


def _monomials(points: Tensor, degree: int) -> Tensor:
    """Of points `(3, S)`, as `(terms, S)`."""
    powers = [torch.ones_like(points), points]
    while len(powers) <= degree:
        powers.append(powers[-1] * points)
    return torch.stack([powers[a][0] * powers[b][1] * powers[c][2] for a, b, c in _exponents(degree)])


def _hemisphere(count: int) -> Tensor:
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    height, angle = (index + 0.5) / count, index * math.pi * (3 - math.sqrt(5))
    radius = (1 - height**2).sqrt()
    return torch.stack([radius * angle.cos(), radius * angle.sin(), height])


class Tables(NamedTuple):
    """A sextic is given by its values at `nodes`, `(3, K)`. The native kernel takes these in this order."""

    nodes: Tensor
    grid: Tensor  # (3, G)
    neighbours: Tensor  # (6, G)
    on_grid: Tensor  # (G, 28): from coefficients to values
    coefficients: Tensor  # (28, K): from the values at the nodes
    hessian: Tensor  # (6 × 15, 28): the quartic coefficients of each second derivative


@functools.cache
def tables(device: torch.device) -> Tables:
    with torch.inference_mode(False):
        nodes, grid = _hemisphere(_NODES), _hemisphere(_GRID)
        neighbours = (grid.T @ grid).abs().topk(_NEIGHBOURS + 1).indices[:, 1:].T.contiguous()
        hessian = nodes.new_zeros(len(_PAIRS), 15, 28)
        for pair, (p, q) in enumerate(_PAIRS):
            for row, lower in enumerate(_exponents(4)):
                a, b, c = upper = [power + (axis == p) + (axis == q) for axis, power in enumerate(lower)]
                hessian[pair, row, _exponents(6).index((a, b, c))] = upper[p] * (upper[q] - (p == q))
        fit = torch.linalg.pinv(_monomials(nodes, 6).T)
        parts = nodes, grid, neighbours, _monomials(grid, 6).T.contiguous(), fit, hessian.flatten(0, 1)
        return Tables(*(part.to(device) for part in parts))


def _basins(coefficients: Tensor, table: Tables) -> tuple[Tensor, Tensor]:
    """The problem and the grid point of each start: points below their neighbours, and not far above the lowest."""
    problems, points = [], []
    for part in chunks(coefficients.shape[1], 12 * _GRID, chunk_bytes(coefficients, 2**21)):
        values = table.on_grid.float() @ coefficients[:, part].float()
        low, high = values.amin(0), values.amax(0)
        ceiling = (low + SLACK * (high - low)).expand_as(values).clone()
        for neighbour in table.neighbours:
            torch.minimum(ceiling, values.index_select(0, neighbour), out=ceiling)
        chosen = values <= ceiling
        chosen[1:] &= high > low  # a constant needs one start
        point, problem = chosen.nonzero().unbind(1)
        problems.append(problem + part.start)
        points.append(point)
    return torch.cat(problems), torch.cat(points)


def _newton_step(second: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value, a step `(3, S)` that descends, and the decrease that it promises. `second` is `(S, 6, 15)`."""
    xx, yy, zz, yz, xz, xy = (second @ _monomials(point, 4).T[:, :, None])[:, :, 0].T.contiguous()
    H = torch.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz]).view(3, 3, -1)
    x, y, z = point * torch.ones_like(point[2]).copysign(point[2])
    shared = -x * y / (1 + z)
    u, v = torch.stack([1 - x * x / (1 + z), shared, -x]), torch.stack([shared, 1 - y * y / (1 + z), -y])
    gradient, Hu, Hv = (H * point).sum(1) / 5, (H * u).sum(1), (H * v).sum(1)  # by Euler's theorem
    value, gu, gv = (gradient * point).sum(0) / 6, (gradient * u).sum(0), (gradient * v).sum(0)
    a, b, c = (Hu * u).sum(0) - 6 * value, (Hu * v).sum(0), (Hv * v).sum(0) - 6 * value
    lowest, slope = (a + c) / 2 - ((a - c).square() / 4 + b * b).sqrt(), (gu * gu + gv * gv).sqrt()
    shift = (-2 * lowest).clamp_min(0) + torch.where(lowest > 4 * slope, 0, slope) + 1e3 * EPS
    a, c = a + shift, c + shift
    du, dv = (b * gv - c * gu) / (a * c - b * b), (b * gu - a * gv) / (a * c - b * b)
    return value, du * u + dv * v, -(gu * du + gv * dv)


def _polish(second: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The value, the point and whether it converged, for each start. A step that climbs is tried again shorter."""
    value, step, promise = _newton_step(second, point)
    values, points, converged = value.clone(), point.clone(), torch.zeros_like(value, dtype=torch.bool)
    rows, reach = torch.arange(len(value), device=value.device), torch.full_like(value, 0.3)
    for _ in range(_ITERATIONS):
        length = step.square().sum(0).sqrt()
        trial = point + step * (reach / length).clamp(max=1)
        trial = trial / trial.square().sum(0).sqrt()
        done = promise <= 16 * EPS  # the last step is too small to check, and sharpens the point
        if 4 * int(done.sum()) > len(rows):
            values[rows], points[:, rows], converged[rows] = (
                value,
                torch.where(done & (length < 1e-6), trial, point),
                done,
            )
            going = (~done).nonzero()[:, 0]
            if len(going) == 0:
                return values, points, converged
            rows, second, value, promise, reach, length = (
                t[going] for t in (rows, second, value, promise, reach, length)
            )
            point, step, trial = (t[:, going] for t in (point, step, trial))
        new_value, new_step, new_promise = _newton_step(second, trial)
        taken = new_value <= value + 64 * EPS
        point, value = torch.where(taken, trial, point), torch.where(taken, new_value, value)
        step, promise = torch.where(taken, new_step, step), torch.where(taken, new_promise, promise)
        reach = torch.where(taken, (2 * reach).clamp(max=0.3), length.minimum(reach) / 4)
    values[rows], points[:, rows], converged[rows] = value, point, promise <= 16 * EPS
    return values, points, converged


def lowest_point(at_nodes: Tensor) -> tuple[Tensor, Tensor]:
    """The minimiser `(3, P)` of the sextics with these values `(K, P)` at the nodes, and whether it converged."""
    table, count = tables(at_nodes.device), at_nodes.shape[1]
    varying = at_nodes - at_nodes.mean(0)
    size = varying.abs().amax(0)
    constant = size <= 256 * EPS * at_nodes.abs().amax(0)
    coefficients = table.coefficients @ (varying / size).masked_fill(constant, 0)
    problem, start = _basins(coefficients, table)
    second = (coefficients.T[problem] @ table.hessian.T).view(-1, len(_PAIRS), 15)
    values, points, converged = _polish(second, table.grid[:, start])
    least = values.new_full((count,), math.inf).scatter_reduce(0, problem, values, "amin")
    # Of equal minima, which symmetry makes common, the first on the grid wins, so that neighbours agree.
    order = torch.arange(len(values), device=values.device).masked_fill(values > least[problem] + 1e-12, len(values))
    winner = order.new_full((count,), len(values)).scatter_reduce(0, problem, order, "amin")
    return points[:, winner], converged[winner]
