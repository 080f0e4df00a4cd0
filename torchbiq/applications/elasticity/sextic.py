"""The minimum of many sextic forms on the sphere: a scan, then Newton's method from every basin that could hold it.

Batches run along the last axis, so that each operation is one pass over contiguous numbers.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._memory import chunk_bytes, chunks
from torchbiq.applications.elasticity.descent import Expansion, descend
from torchbiq.forms.floating_point import EPS

_GRID = 300
_NEIGHBOURS = 6
_NODES = 40
#: A grid point is within 0.11 of each minimum, and a sextic's curvature is at most 36 times half its range.
SLACK = 0.11**2 * 36 / 4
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
    height = (index + 0.5) / count
    angle = index * math.pi * (3 - math.sqrt(5))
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
        nodes = _hemisphere(_NODES)
        grid = _hemisphere(_GRID)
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
    problems = []
    points = []
    for part in chunks(coefficients.shape[1], 12 * _GRID, chunk_bytes(coefficients, 2**21)):
        values = table.on_grid.float() @ coefficients[:, part].float()
        low = values.amin(0)
        high = values.amax(0)
        ceiling = (low + SLACK * (high - low)).expand_as(values).clone()
        for neighbour in table.neighbours:
            torch.minimum(ceiling, values.index_select(0, neighbour), out=ceiling)
        chosen = values <= ceiling
        chosen[1:] &= high > low  # a constant needs one start
        point, problem = chosen.nonzero().unbind(1)
        problems.append(problem + part.start)
        points.append(point)
    return torch.cat(problems), torch.cat(points)


def _expansion(second: Tensor, point: Tensor, u: Tensor, v: Tensor) -> Expansion:
    """`second`, `(S, 6, 15)`, holds the second derivatives. Euler's theorem gives the rest from those."""
    xx, yy, zz, yz, xz, xy = (second @ _monomials(point, 4).T[:, :, None])[:, :, 0].T.contiguous()
    hessian = torch.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz]).view(3, 3, -1)
    gradient = (hessian * point).sum(1) / 5
    value = (gradient * point).sum(0) / 6
    along_u = (hessian * u).sum(1)
    along_v = (hessian * v).sum(1)
    return Expansion(
        value=value,
        slope_u=(gradient * u).sum(0),
        slope_v=(gradient * v).sum(0),
        curvature_uu=(along_u * u).sum(0) - 6 * value,
        curvature_uv=(along_u * v).sum(0),
        curvature_vv=(along_v * v).sum(0) - 6 * value,
    )


class Scan(NamedTuple):
    """The minima of P sextics."""

    point: Tensor  # (P, 3)
    converged: Tensor
    value: Tensor
    spread: Tensor  # of the sextic about its mean, which the accuracy of `value` is relative to


def lowest_point(at_nodes: Tensor) -> Scan:
    """Of the sextics with these values `(K, P)` at the nodes."""
    table = tables(at_nodes.device)
    count = at_nodes.shape[1]
    varying = at_nodes - at_nodes.mean(0)
    size = varying.abs().amax(0)
    constant = size <= 256 * EPS * at_nodes.abs().amax(0)
    coefficients = table.coefficients @ (varying / size).masked_fill(constant, 0)
    problem, start = _basins(coefficients, table)
    second = (coefficients.T[problem] @ table.hessian.T).view(-1, len(_PAIRS), 15)
    values, points, converged = descend(_expansion, second, table.grid[:, start])
    least = values.new_full((count,), math.inf).scatter_reduce(0, problem, values, "amin")
    # Of equal minima, which symmetry makes common, the first on the grid wins, so that neighbours agree.
    order = torch.arange(len(values), device=values.device).masked_fill(values > least[problem] + 1e-12, len(values))
    winner = order.new_full((count,), len(values)).scatter_reduce(0, problem, order, "amin")
    return Scan(points[:, winner].T, converged[winner], at_nodes.mean(0) + size * values[winner], size)
