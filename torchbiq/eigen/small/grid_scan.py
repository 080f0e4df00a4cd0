"""Starts for 2 × 2 to 3 × 3 tensors, from a grid of directions on each sphere.

For a fixed y the best x is an eigenvector, so a scan of y shows every basin that is wide in y. One that is
narrow in y is mostly wide in x, so both sides are scanned. The batch is on the last axis throughout.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._memory import chunk_bytes, chunks
from torchbiq._torch_compat import maybe_compiled
from torchbiq.eigen.small import linalg as cf

#: Directions on a circle and on a sphere: for the rough scan in float32, and for the fine one in float64.
DIRECTIONS = {False: {2: 24, 3: 72}, True: {2: 48, 3: 144}}
NEIGHBOURS = {2: 2, 3: 4}
#: The fine scan is for tensors whose lowest value on the rough grid lies here, as a fraction of their entries.
SMALL_VALUES = (-0.003, 0.008)
#: A low point is followed if falling a fraction of its rise to a neighbour would take it below the lowest. Two minima
#: can lie in one valley, so a point that only its farthest neighbour undercuts counts too, with the second fraction.
REACH = (0.7, 0.3)
#: Beside a value in this range even near ties matter, so low points are followed from farther above.
NEAR_ZERO = (-0.05, 0.08)
NEAR_ZERO_REACH = 2.0


class Grid(NamedTuple):
    directions: Tensor  # (n, G), evenly spread up to sign, and on no axis of symmetry
    products: Tensor  # (G, n (n + 1) / 2), packed
    neighbours: Tensor  # (K, G)


class Starts(NamedTuple):
    problem: Tensor  # (C,)
    y: Tensor  # (n, C)


@functools.cache
def grid(n: int, fine: bool) -> Grid:
    count = DIRECTIONS[fine][n]
    index = torch.arange(count, dtype=torch.float64, device="cpu") + 0.4
    if n == 2:
        points = torch.stack([(index * math.pi / count).cos(), (index * math.pi / count).sin()])
    else:
        height = index / count
        angle = index * math.pi * (3 - math.sqrt(5))
        radius = (1 - height**2).sqrt()
        points = torch.stack([radius * angle.cos(), radius * angle.sin(), height])
    nearest = (points.T @ points).abs().topk(NEIGHBOURS[n] + 1, dim=0).indices[1:]
    return Grid(points, torch.stack(cf.pack(points.unbind(), points.unbind()), 1), nearest.contiguous())


def columns(tensor: Tensor, index: Tensor) -> Tensor:
    return tensor.gather(-1, index.expand(*tensor.shape[:-1], -1))


def _landscape(lowest: Callable[[cf.Vector], Tensor], matrix: Tensor, products: Tensor) -> Tensor:
    """The smallest eigenvalue of `C(y)` at each direction, `(G, P)`."""
    if torch.compiler.is_compiling():  # written out, the product fuses with what follows
        return lowest(cf.contract(matrix, products.T[..., None].unbind()))
    return lowest((products @ matrix).unbind())


def _low_points(values: Tensor, neighbours: Tensor, lowest: Tensor, near_zero: Tensor) -> tuple[Tensor, Tensor]:
    """The direction and the problem of each local minimum of the grid that might lead below `lowest`, `(P,)`."""
    ceiling = values.index_select(0, neighbours[0])
    for index in neighbours[1:-1]:
        ceiling.clamp_(max=values.index_select(0, index))
    direction, problem = (values <= ceiling).nonzero().unbind(1)
    value = values[direction, problem]
    around = values[neighbours[:, direction], problem]
    reach = torch.where(value <= around[-1], *REACH).masked_fill(near_zero[problem], NEAR_ZERO_REACH)
    fall = (around.amax(0) - value) * reach
    noise = 64 * torch.finfo(values.dtype).eps  # a flat landscape needs just one start
    lowest = lowest[problem]
    kept = ((value == lowest) | (value - fall + noise < lowest)).nonzero()[:, 0]
    return direction[kept], problem[kept]


def _scan(matrix: Tensor, offset: Tensor | None, compile: bool) -> tuple[Starts, Tensor]:
    """The starts of one scan, which is the fine one if there is no `offset`; and the problems left to that one."""
    fine = offset is None
    sides = (matrix, matrix.transpose(0, 1))
    dtype = torch.float64 if fine else torch.float32
    lowest_of = cf.lowest_value if fine else cf.rough_lowest_value
    grids = []
    for side in sides:
        directions, products, neighbours = grid(cf.order(side.shape[1]), fine)
        products = products.to(dtype).to(matrix.device)
        grids.append(Grid(directions.to(matrix), products, neighbours.to(matrix.device)))
    points: list[list[Tensor]] = [[], []]
    left = []
    for part in chunks(matrix.shape[-1], dtype.itemsize * len(grids[0].products), chunk_bytes(matrix, 2**24) // 32):
        landscape = maybe_compiled(_landscape, compile and not fine and part.stop - part.start > 200)
        values = [
            landscape(lowest_of, side[..., part].to(dtype).contiguous(), g.products)
            for side, g in zip(sides, grids, strict=True)
        ]
        lowest = torch.minimum(values[0].amin(0), values[1].amin(0))
        own = torch.zeros_like(lowest) if offset is None else lowest + offset[part]
        near_zero = (own > NEAR_ZERO[0]) & (own < NEAR_ZERO[1])
        if not fine:
            small = (own > SMALL_VALUES[0]) & (own < SMALL_VALUES[1])
            lowest = lowest.masked_fill(small, -torch.inf)
            left.append(small)
        for found, landscape_values, g in zip(points, values, grids, strict=True):
            direction, problem = _low_points(landscape_values, g.neighbours, lowest, near_zero)
            found.append(torch.stack([direction, problem + part.start]))
    (y_place, y_problem), (x_place, x_problem) = (torch.cat(found, 1) for found in points)
    x = columns(grids[1].directions, x_place).unbind()
    best_y = cf.eigensystem(cf.contract(columns(sides[1], x_problem), cf.pack(x, x)))[1][0]
    y = torch.cat([columns(grids[0].directions, y_place), torch.stack(list(best_y))], 1)
    return Starts(torch.cat([y_problem, x_problem]), y), torch.cat(left).nonzero()[:, 0] if left else y_problem[:0]


def grid_starts(matrix: Tensor, offset: Tensor, compile: bool) -> Starts:
    """The starts for packed matrices `(rows, columns, P)`, whose values are the caller's less `offset`, `(P,)`."""
    rough, small = _scan(matrix, offset, compile)
    if len(small) == 0:
        return rough
    fine, _ = _scan(columns(matrix, small), None, compile)
    return Starts(torch.cat([rough.problem, small[fine.problem]]), torch.cat([rough.y, fine.y], 1))
