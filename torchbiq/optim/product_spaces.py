"""The space that a problem's parameters lie in, built from their manifolds. Complex numbers count as pairs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbiq.geometry import Space
from torchbiq.optim.array_ops import Array, concatenate


class _Composite(Space):
    """A space that hands each of its methods on to its parts."""

    def _each(self, method: str, *arrays: Array) -> Array:
        raise NotImplementedError

    def dot(self, a: Array, b: Array) -> Array:
        return self._each("dot", a, b)

    def egrad2rgrad(self, point: Array, euclidean: Array) -> Array:
        return self._each("egrad2rgrad", point, euclidean)

    def project(self, point: Array, vector: Array) -> Array:
        return self._each("project", point, vector)

    def apply_metric(self, point: Array, vector: Array) -> Array:
        if self.has_euclidean_metric:
            return vector
        return self._each("apply_metric", point, vector)

    def covector(self, point: Array, euclidean: Array, gradient: Array) -> Array:
        return self._each("covector", point, euclidean, gradient)

    def curvature_term(self, point: Array, euclidean: Array, vector: Array) -> Array:
        return self._each("curvature_term", point, euclidean, vector)

    def gauge_part(self, point: Array, euclidean: Array) -> Array:
        return self._each("gauge_part", point, euclidean)

    def retract(self, point: Array, step: Array) -> Array:
        return self._each("retract_far", point, step)

    def transport(self, point: Array, step: Array, target: Array, vector: Array) -> Array:
        return self._each("transport", point, step, target, vector)


class Repeated(_Composite):
    """Copies of a space, as the rows of a table of this `shape`."""

    def __init__(self, space: Space, shape: Sequence[int], width: int) -> None:
        self.space = space
        self.shape = (*shape, width)
        self.has_euclidean_metric = space.has_euclidean_metric
        self.needs_transport = space.needs_transport
        self.is_alike_in_all_rows = space.is_alike_in_all_rows
        self.max_step = space.max_step * math.prod(shape) ** 0.5

    def _table(self, array: Array) -> Array:
        return array.reshape(*array.shape[:-1], *self.shape)

    def _flat(self, table: Array) -> Array:
        return table.reshape(*table.shape[: -len(self.shape)], math.prod(table.shape[-len(self.shape) :]))

    def _each(self, method: str, *arrays: Array) -> Array:
        return self._flat(getattr(self.space, method)(*map(self._table, arrays)))

    def projx(self, point: Tensor) -> Tensor:
        table = self._table(point)
        found = self.space.projx(table)
        return point if found is table else self._flat(found)


class Product(_Composite):
    """Different spaces side by side."""

    def __init__(self, spaces: Sequence[Space], widths: Sequence[int]) -> None:
        self.spaces = spaces
        self.blocks = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(widths)])]
        self.has_euclidean_metric = all(space.has_euclidean_metric for space in spaces)
        self.needs_transport = any(space.needs_transport for space in spaces)
        self.is_alike_in_all_rows = all(space.is_alike_in_all_rows for space in spaces)
        self.max_step = math.hypot(*(space.max_step for space in spaces))

    def _each(self, method: str, *arrays: Array) -> Array:
        results = []
        for space, block in zip(self.spaces, self.blocks, strict=True):
            results.append(getattr(space, method)(*(array[..., block] for array in arrays)))
        return concatenate(results)

    def projx(self, point: Tensor) -> Tensor:
        parts = [point[..., block] for block in self.blocks]
        found = [space.projx(part) for space, part in zip(self.spaces, parts, strict=True)]
        is_unchanged = all(new is old for new, old in zip(found, parts, strict=True))
        return point if is_unchanged else torch.cat(found, -1)


def joined(spaces: Sequence[Space], widths: Sequence[int]) -> Space:
    if len(spaces) == 1 or all(type(space) is Space for space in spaces):
        return spaces[0]
    return Product(spaces, widths)


def space_on(manifold: Any, shape: Sequence[int], is_complex: bool) -> Space:
    """That of an array of points of a manifold."""
    if manifold is None:
        return Space()
    from torchbiq.manifolds import geoopt  # it takes a second to import, and plain parameters do not need it
    from torchbiq.optim import geoopt_adapters

    while type(manifold) is geoopt.Scaled:  # a constant factor on the metric moves no minimum
        manifold = manifold.base
    if type(manifold) is geoopt.Euclidean:
        return Space()
    if len(shape) < manifold.ndim:
        raise ValueError(
            f"The loss has an axis that belongs to the points of {manifold.name}. Return a scalar, or one "
            "result for each row."
        )
    cut = len(shape) - manifold.ndim
    numbers = 2 if is_complex else 1
    rows = shape[:cut]
    if type(manifold) in geoopt_adapters.PRODUCTS:
        parts = [space_on(*factor, is_complex) for factor in zip(manifold.manifolds, manifold.shapes, strict=True)]
        one = joined(parts, [math.prod(own) * numbers for own in manifold.shapes])
    else:
        one = geoopt_adapters.space_of(manifold, shape[cut:], is_complex)
    if math.prod(rows) == 1 or type(one) is Space:
        return one
    return Repeated(one, rows, math.prod(shape[cut:]) * numbers)


def factors_of(params: Sequence[Tensor], batch_axes: int) -> list[Space]:
    """The space of a row of each parameter."""
    return [space_on(getattr(p, "manifold", None), p.shape[batch_axes:], p.is_complex()) for p in params]


def space_of(params: Sequence[Tensor], batch_axes: int, widths: Sequence[int]) -> Space:
    """The space of one problem, whose coordinates are those of each parameter's row in turn."""
    space = joined(factors_of(params, batch_axes), widths)
    if space.has_euclidean_metric:
        return space
    from torchbiq.optim.learned_curvature import with_learned_curvature  # it imports geoopt

    return with_learned_curvature(space, params, widths)


def flat_coordinates(space: Space, point: Tensor) -> Tensor:
    """Which of a point's coordinates belong to no manifold, `(d,)`."""
    if isinstance(space, Product):
        parts = zip(space.spaces, space.blocks, strict=True)
        return torch.cat([flat_coordinates(part, point[..., block]) for part, block in parts])
    if isinstance(space, Repeated):
        return flat_coordinates(space.space, point[..., : space.shape[-1]]).repeat(math.prod(space.shape[:-1]))
    return torch.full(point.shape[-1:], type(space) is Space, device=point.device)
