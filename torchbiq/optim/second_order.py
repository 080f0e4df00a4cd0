"""The Riemannian Hessian as a map, and the truncated CG that trust regions and implicit gradients solve with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torchbiq._progress import NEVER, Deadline
from torchbiq._random import generator, normal
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import (
    Array,
    add_,
    as_tensor,
    clamp,
    dot,
    eps_of,
    full_like,
    in_kind_of,
    is_positive,
    norm,
    where,
)
from torchbiq.optim.line_search import Precondition
from torchbiq.optim.state import State

# In floating point, CG needs several times the dimension on a badly conditioned system.
_PRODUCTS_PER_DIMENSION = 10
_MOST_SEARCH_PRODUCTS = 1000  # for negative curvature, which is the first thing that CG finds if there is much of it
_CHANCE_TO_MISS = 1e-2  # at most: that a random vector has too little of a direction of negative curvature

# A curvature is known no better than the sum of these.
_RESIDUALS = 10  # along a symmetry's orbit, the curvature is the residual times the orbit's own
_GRADIENT_POWER = 2 / 3  # of ε, times the Euclidean gradient: a space's curvature term may be a difference
_STIFFNESS_ROUNDINGS = 32


@dataclass
class Model:
    """The second-order model of a loss at the points of a `state`, whose arrays it takes and returns.

    Attributes:
        times: the Riemannian Hessian times a tangent.
    """

    space: Space
    state: State
    times: Callable[[Array], Array]
    precondition: Precondition | None = None
    deadline: Deadline = NEVER

    def covector(self, vector: Array) -> Array:
        return self.space.apply_metric(self.state["point"], vector)

    def length(self, vector: Array) -> Array:
        return abs(dot(self.covector(vector), vector)) ** 0.5

    def tangent(self, vector: Array) -> Array:
        return self.space.project(self.state["point"], vector)

    def extent(self) -> Array | float:
        """The length over which the model may hold: that of the point in flat space, and 1 on a manifold."""
        if type(self.space) is Space:
            return clamp(norm(self.state["point"]), low=self.state["size"])
        return 1.0

    def random_tangent(self) -> Array:
        """Of length 1. It is drawn alike for all rows, so that none depends on its place in the batch."""
        point = as_tensor(self.state["point"])
        pattern = normal((point.shape[-1],), generator(0), point).expand_as(point).contiguous()
        tangent = self.tangent(in_kind_of(self.state["point"], pattern))
        length = self.length(tangent)
        return where(length > 0, tangent / length, 0)

    def least_curvature(self) -> Array:
        """The curvature that cannot be told from 0. It is NaN where the Hessian is not finite."""
        eps = eps_of(self.state["point"])
        tangent = self.random_tangent()
        stiffness = self.length(self.times(tangent))
        steepness = norm(self.state["euclidean"]) * norm(tangent)
        slopes = _RESIDUALS * self.state["residual"] + eps**_GRADIENT_POWER * steepness
        return slopes / self.extent() + _STIFFNESS_ROUNDINGS * eps * stiffness


def riemannian_hessian(space: Space, state: State, product: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """From the `product` with the Euclidean one."""
    point = state["point"]

    def times(vector: Array) -> Array:
        return space.egrad2rgrad(point, product(vector) + space.curvature_term(point, state["euclidean"], vector))

    return times


class Solution(NamedTuple):
    step: Array
    image: Array  # the Hessian times `step`
    is_solved: Array
    # Where a direction has ended the search, it and its curvature. Elsewhere they are 0.
    direction: Array
    curvature: Array


class _Residual(NamedTuple):
    length: Array
    preconditioned: Array
    product: Array  # of it and `preconditioned`


def _measured(model: Model, residual: Array) -> _Residual:
    on_residual = model.covector(residual)
    square = abs(dot(on_residual, residual))
    if model.precondition is None:
        return _Residual(square**0.5, residual, square)
    image = model.precondition(model.state["point"], residual)
    product = dot(on_residual, image)
    is_sound = is_positive(product)
    return _Residual(square**0.5, where(is_sound, image, residual), where(is_sound, product, square))


def truncated_cg(
    model: Model,
    gradient: Array,
    rows: Array,
    tolerance: Callable[[Array], Array | float],
    *,
    radius: Array | None = None,
    least_curvature: Array | float = 0.0,
    most_products: float = math.inf,
) -> Solution:
    """Minimise `gradient·u + u·Hu/2` for these `rows`, after Steihaug (1983) and Toint (1981).

    A row is solved when the model's gradient is within `tolerance(‖u‖)`. It ends sooner at a direction with at most
    the `least_curvature`, or one that leads beyond the `radius`. With a radius, it follows that direction to the rim.
    """
    residual = model.tangent(gradient)
    step = image = last_direction = 0 * residual
    now = _measured(model, residual)
    step_length = last_curvature = full_like(now.length, 0)
    direction = -now.preconditioned
    is_solved = rows & (now.length <= tolerance(step_length))
    active = rows & ~is_solved
    for _ in range(int(min(most_products, _PRODUCTS_PER_DIMENSION * gradient.shape[-1]))):
        if not active.any():
            break
        # A unit vector keeps the products in range.
        direction = where(active, direction, 0)
        on_direction = model.covector(direction)
        length = where(active, abs(dot(on_direction, direction)) ** 0.5, 1)
        heading = direction / length
        bent = where(active, model.times(heading), 0)
        curvature = dot(on_direction, bent) / length
        distance = now.product / length / curvature
        progress = dot(on_direction, step) / length

        ends = ~(curvature > least_curvature)
        to_rim: Array | float = 0.0
        if radius is not None:
            room = radius**2 - step_length**2
            to_rim = abs(progress**2 + room) ** 0.5 - progress
            ends = ends | (distance >= to_rim)
        ends = active & ends
        last_direction = where(ends, heading, last_direction)
        last_curvature = where(ends, curvature, last_curvature)
        distance = where(active, where(ends, to_rim, distance), 0)
        step = add_(step, distance, heading)
        image = add_(image, distance, bent)
        step_length = abs(step_length**2 + distance * (2 * progress + distance)) ** 0.5

        residual = model.tangent(add_(residual, distance, bent))
        before, now = now, _measured(model, residual)
        is_solved = is_solved | (active & ~ends & (now.length <= tolerance(step_length)))
        active = active & ~ends & ~is_solved
        direction = add_(-now.preconditioned, now.product / before.product, direction)
        if model.deadline.passed():
            break
    return Solution(step, image, is_solved, last_direction, last_curvature)


def negative_curvature(model: Model, rows: Array, least_curvature: Array) -> tuple[Solution, Array]:
    """A search from a random vector, and the `rows` at which its last direction bends clearly downward.

    While CG meets only positive curvature, it shrinks no part of its residual that lies along negative curvature. So a
    small residual shows that the random vector had no such part.
    """
    tolerance = _CHANCE_TO_MISS / model.state["point"].shape[-1] ** 0.5
    found = truncated_cg(
        model,
        model.random_tangent(),
        rows,
        lambda _: tolerance,
        least_curvature=least_curvature,
        most_products=_MOST_SEARCH_PRODUCTS,
    )
    return found, rows & (found.curvature < -least_curvature)
