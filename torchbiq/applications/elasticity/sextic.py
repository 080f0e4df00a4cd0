"""The minimum of many sextic forms on the sphere: a scan, then Newton's method from every basin that could hold it.

Batches run along the last axis, so that each operation is one pass over contiguous numbers.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._memory import chunk_bytes, chunks
from torchbiq._tuning import tuning
from torchbiq.applications.elasticity.descent import Expansion, descend
from torchbiq.forms.floating_point import EPS

_DEGREE = 6
_SEXTIC_TERMS = 28
_QUARTIC_TERMS = 15
_NODES = 40  # enough more than the terms that their fit is well conditioned
_GRID = 300
_NEIGHBOURS = 6  # on a spiral grid, as on a hexagonal one
_CACHE_BYTES = 2**21  # of the values on the grid, of which three float32 arrays are held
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
    angle = index * math.pi * (3 - math.sqrt(5))  # the golden angle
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


def _second_derivatives(like: Tensor) -> Tensor:
    """The matrix from a sextic's coefficients to those of its second derivatives, `(6 × 15, 28)`."""
    sextic_terms = _exponents(_DEGREE)
    matrix = like.new_zeros(len(_PAIRS), _QUARTIC_TERMS, _SEXTIC_TERMS)
    for pair, (p, q) in enumerate(_PAIRS):
        for row, quartic_term in enumerate(_exponents(4)):
            powers = list(quartic_term)
            powers[q] += 1
            by_q = powers[q]
            powers[p] += 1
            by_p = powers[p]
            a, b, c = powers
            matrix[pair, row, sextic_terms.index((a, b, c))] = by_p * by_q
    return matrix.flatten(0, 1)


@functools.cache
def tables(device: torch.device) -> Tables:
    with torch.inference_mode(False):
        nodes = _hemisphere(_NODES)
        grid = _hemisphere(_GRID)
        closeness = (grid.T @ grid).abs()
        neighbours = closeness.topk(_NEIGHBOURS + 1).indices[:, 1:].T.contiguous()
        on_grid = _monomials(grid, _DEGREE).T.contiguous()
        fit = torch.linalg.pinv(_monomials(nodes, _DEGREE).T)
        parts = (nodes, grid, neighbours, on_grid, fit, _second_derivatives(nodes))
        return Tables(*(part.to(device) for part in parts))


def _basins(coefficients: Tensor, table: Tables) -> tuple[Tensor, Tensor]:
    """The problem and the grid point of each start: points below their neighbours, and not far above the lowest."""
    problems = []
    points = []
    for part in chunks(coefficients.shape[1], 3 * 4 * _GRID, chunk_bytes(coefficients, _CACHE_BYTES)):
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
    gradient = (hessian * point).sum(1) / (_DEGREE - 1)
    value = (gradient * point).sum(0) / _DEGREE
    along_u = (hessian * u).sum(1)
    along_v = (hessian * v).sum(1)
    return Expansion(
        value=value,
        slope_u=(gradient * u).sum(0),
        slope_v=(gradient * v).sum(0),
        curvature_uu=(along_u * u).sum(0) - _DEGREE * value,
        curvature_uv=(along_u * v).sum(0),
        curvature_vv=(along_v * v).sum(0) - _DEGREE * value,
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
    constant = size <= tuning.SEXTIC_CONSTANT_ROUNDINGS * EPS * at_nodes.abs().amax(0)
    coefficients = table.coefficients @ (varying / size).masked_fill(constant, 0)
    problem, start = _basins(coefficients, table)
    second = (coefficients.T[problem] @ table.hessian.T).view(-1, len(_PAIRS), _QUARTIC_TERMS)
    values, points, converged = descend(_expansion, second, table.grid[:, start])
    least = values.new_full((count,), math.inf).scatter_reduce(0, problem, values, "amin")
    # Of equal minima, which symmetry makes common, the first on the grid wins, so that neighbours agree.
    is_higher = values > least[problem] + tuning.SEXTIC_TIE
    order = torch.arange(len(values), device=values.device).masked_fill(is_higher, len(values))
    winner = order.new_full((count,), len(values)).scatter_reduce(0, problem, order, "amin")
    return Scan(points[:, winner].T, converged[winner], at_nodes.mean(0) + size * values[winner], size)
