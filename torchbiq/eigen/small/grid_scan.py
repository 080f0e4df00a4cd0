"""Starts for 2 × 2 to 3 × 3 tensors, from a grid of directions on each sphere.

For a fixed y the best x is an eigenvector, so a scan of y shows every basin that is wide in y. One that is
narrow in y is mostly wide in x, so both sides are scanned. The batch is on the last axis throughout.

1. A rough scan in float32 gives the smallest eigenvalue at each direction.
2. Each local minimum of the grid that might lead below its lowest value becomes a start.
3. Tensors whose lowest value is too small for float32 get a fine scan in float64 instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq import _closed_forms as cf
from torchbiq._directions import Grid, grid
from torchbiq._memory import chunk_bytes, chunks
from torchbiq._torch_compat import maybe_compiled
from torchbiq._tuning import tuning

_CACHE_BYTES = 2**24
_TEMPORARIES = 32  # arrays of a landscape's size that the closed forms hold at once
_FEWEST_TO_COMPILE = 200  # problems; fewer are not worth compiling again for


class Starts(NamedTuple):
    problem: Tensor  # (C,)
    y: Tensor  # (n, C)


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
    depth = torch.where(value <= around[-1], tuning.BASIN_DEPTH, tuning.VALLEY_DEPTH)
    depth = depth.masked_fill(near_zero[problem], tuning.NEAR_ZERO_DEPTH)
    fall = (around.amax(0) - value) * depth
    noise = tuning.FLAT_ROUNDINGS * torch.finfo(values.dtype).eps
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
    bytes_each = dtype.itemsize * len(grids[0].products)
    for part in chunks(matrix.shape[-1], bytes_each, chunk_bytes(matrix, _CACHE_BYTES) // _TEMPORARIES):
        landscape = maybe_compiled(_landscape, compile and not fine and part.stop - part.start > _FEWEST_TO_COMPILE)
        values = [
            landscape(lowest_of, side[..., part].to(dtype).contiguous(), g.products)
            for side, g in zip(sides, grids, strict=True)
        ]
        lowest = torch.minimum(values[0].amin(0), values[1].amin(0))
        own = torch.zeros_like(lowest) if offset is None else lowest + offset[part]
        near_zero = (own > tuning.NEAR_ZERO_ABOVE) & (own < tuning.NEAR_ZERO_BELOW)
        if not fine:
            small = (own > tuning.FINE_SCAN_ABOVE) & (own < tuning.FINE_SCAN_BELOW)
            lowest = lowest.masked_fill(small, -torch.inf)
            left.append(small)
        for found, landscape_values, g in zip(points, values, grids, strict=True):
            direction, problem = _low_points(landscape_values, g.neighbours, lowest, near_zero)
            found.append(torch.stack([direction, problem + part.start]))

    # Newton's method needs only y, so each start from the grid of x gets its best y.
    y_place, y_problem = torch.cat(points[0], 1)
    x_place, x_problem = torch.cat(points[1], 1)
    x = columns(grids[1].directions, x_place).unbind()
    _, vectors = cf.eigensystem(cf.contract(columns(sides[1], x_problem), cf.pack(x, x)))
    y = torch.cat([columns(grids[0].directions, y_place), torch.stack(list(vectors[0]))], 1)
    starts = Starts(torch.cat([y_problem, x_problem]), y)
    if not left:
        return starts, y_problem[:0]
    return starts, torch.cat(left).nonzero()[:, 0]


def grid_starts(matrix: Tensor, offset: Tensor, compile: bool) -> Starts:
    """The starts for packed matrices `(rows, columns, P)`, whose values are the caller's less `offset`, `(P,)`."""
    rough, small = _scan(matrix, offset, compile)
    if len(small) == 0:
        return rough
    fine, _ = _scan(columns(matrix, small), None, compile)
    return Starts(torch.cat([rough.problem, small[fine.problem]]), torch.cat([rough.y, fine.y], 1))
