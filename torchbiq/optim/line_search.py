"""The one line search. A step tries a single point and accepts or rejects it, so no run waits for another.

A trial that passes Armijo's test is always accepted, so a run stands at its best point. If that step was too short or
too long, the solver says so in the next `length`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbiq._tuning import tuning
from torchbiq.geometry import Space, Spheres
from torchbiq.optim.array_ops import (
    Array,
    clamp,
    clamp_nan_low,
    concatenate,
    copy,
    dot,
    eps_of,
    full_like,
    is_never,
    is_positive,
    largest,
    midpoint,
    nan_unless_finite,
    norm,
    quotient,
    where,
)
from torchbiq.optim.loop import Objective, Solver, is_running, update_status
from torchbiq.optim.rows import RowObjective
from torchbiq.optim.state import State, updated, where_state

_DEEPEST_CUT = 0.1  # of a rejected step: a parabola through a far trial says little about nearer ones


@dataclass
class SphereSolver(Solver):
    """A solver whose points lie on a product of spheres."""

    spheres: Spheres

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.spheres.project(point, gradient)


def value_change(state: State, trial: State, slope: Array, trial_slope: Array) -> Array:
    """How much the value rises over a step with these slopes at its ends. It is NaN if the trial is not finite.

    Near a residual of √eps the change in value drowns in rounding. The trapezoid rule on the slopes then
    gives it far more accurately, as in Hager and Zhang's approximate Wolfe conditions.
    """
    change = trial["value"] - state["value"]
    size = abs(change)
    is_drowned = size <= state["noise"]
    if not is_never(is_drowned):
        change = where(is_drowned, midpoint(slope, trial_slope), change)
    return nan_unless_finite(change, size, trial["residual"])


def armijo_condition(state: State, trial: State, slope: Array, trial_slope: Array, armijo: float) -> Array:
    """Armijo's test, Qi-Cui (32), for a step with these slopes at its ends. A NaN trial fails it."""
    return value_change(state, trial, slope, trial_slope) <= armijo * slope


def covector(state: State) -> Tensor:
    """The gradient in the form whose plain product with a step is its slope."""
    return state.get("covector", state["gradient"])


def state_in(space: Space, point: Array, value: Array, euclidean: Array) -> State:
    """The entries of a point, whose gradient and residual are those of the space's metric."""
    gradient = space.egrad2rgrad(point, euclidean)
    state: State = {"point": point, "value": value, "euclidean": euclidean, "gradient": gradient}
    if space.has_euclidean_metric:
        state["residual"] = norm(gradient)
    else:
        state["covector"] = space.covector(point, euclidean, gradient)
        state["residual"] = abs(dot(state["covector"], gradient)) ** 0.5
    return state


def fit_in_coordinates(state: State, trial: State, cosine_in_metric: Array) -> tuple[Array, Array]:
    """Whether the loss is rounder in the coordinates than in the metric, and its inverse curvature in the former.

    The rounder a loss, the nearer to 1 is the cosine between a move and its change of gradient. `‖X - T‖²` is round in
    the coordinates, but in the metric it flattens towards a singular matrix: a run that follows the metric stays there.
    """
    move = trial["point"] - state["point"]
    change = covector(trial) - covector(state)
    along = dot(move, change) / norm(change)
    return along > cosine_in_metric * norm(move), along / norm(change)


def is_lost(space: Space, state: State, step: Array) -> Array:
    """Whether a step is lost in the rounding of the point."""
    eps = eps_of(step)
    if space.max_step < math.inf:
        return ~(norm(step) > eps)
    # Beside large coordinates, a small one can still move.
    scales = clamp(abs(state["point"]), low=eps * state["size"])
    return ~(largest(abs(step) / scales) > eps)


def on_stack(method: Callable[..., Array], at: Sequence[Array], items: Sequence[Array]) -> list[Array]:
    """A space's `method` on vectors and on histories of them, in one call, so that they share its decompositions."""
    stacks = [item[None] if item.ndim == 3 else item.swapaxes(1, 2).swapaxes(0, 1) for item in items]
    stacked = method(*at, concatenate(stacks, axis=0))
    results = []
    for item, stack in zip(items, stacks, strict=True):
        own = stacked[: len(stack)]
        stacked = stacked[len(stack) :]
        results.append(own[0] if item.ndim == 3 else copy(own.swapaxes(0, 1).swapaxes(1, 2)))
    return results


#: Takes a point and a tangent to a tangent.
Precondition = Callable[[Array, Array], Array]


def preconditioner_of(objective: Objective, space: Space) -> Precondition | None:
    """The caller's, between two projections."""
    if not getattr(objective, "has_preconditioner", False):
        return None
    precondition = cast(RowObjective, objective).precondition
    return lambda point, vector: space.project(point, precondition(point, space.project(point, vector)))


def preconditioned_gradient(state: State, precondition: Precondition) -> Array:
    """The gradient itself where the preconditioner has failed, or is not positive."""
    image = precondition(state["point"], state["gradient"])
    return where(is_positive(dot(covector(state), image)), image, state["gradient"])


class LineSearchState(State, total=False):
    direction: Tensor
    length: Tensor  # the multiple of `direction` to try next


class Step(NamedTuple):
    """A move from a run's point to its trial. The slopes are for the whole of its length."""

    vector: Tensor
    slope: Tensor
    trial_slope: Tensor
    change: Tensor  # of the value
    precondition: Precondition | None = None  # for the next direction


@dataclass
class LineSearch(Solver):
    """Trials along a `direction` that a subclass chooses."""

    space: Space
    lr: float = 1.0
    armijo: float = tuning.ARMIJO  # η
    shrink: float = 0.5  # β

    @abstractmethod
    def update_direction(self, state: Any, trial: State, step: Step) -> LineSearchState:
        """The solver's entries once `trial` is accepted, with the next `direction` and `length`.

        They are dropped for a run that has rejected its trial, and is given its old point in place of that.
        """

    def tangent(self, point: Array, gradient: Array) -> Array:
        return self.space.egrad2rgrad(point, gradient)

    def state_at(self, point: Array, value: Array, euclidean: Array) -> State:
        return state_in(self.space, point, value, euclidean)

    def cut(self, step: Step) -> Array | float:
        """The part of a rejected step to try next: its lowest point by interpolation, and `shrink` at most."""
        return clamp_nan_low(self.lowest_point(step), _DEEPEST_CUT, self.shrink)

    def lowest_point(self, step: Step) -> Array:
        """That of a parabola through both values and the first slope, as a part of the step."""
        return step.slope / (step.slope - step.change) / 2

    def first_multiple(self, state: State, length: float = tuning.FIRST_STEP) -> Tensor:
        """The multiple of the gradient that is a first step of this `length`, whatever the unit of the loss."""
        limits = torch.finfo(state["residual"].dtype)
        multiple = length / state["residual"].clamp_min(limits.tiny)
        if self.space.max_step < math.inf:
            return multiple
        # Far from the origin, such a step would be lost in the rounding of the point.
        shortest = limits.eps**0.5 * norm(state["point"])
        resolved = shortest / norm(state["gradient"]).clamp_min(limits.tiny)
        return multiple.maximum(resolved)

    def capped(self, length: Array | float, direction: Array) -> Array:
        """`length`, cut so that no step is beyond the space's `max_step`."""
        if self.space.max_step < math.inf:
            return clamp(quotient(self.space.max_step, norm(direction)), high=length)
        return full_like(direction[..., :1], length) if isinstance(length, int | float) else length

    def step(self, objective: Objective, state: LineSearchState) -> LineSearchState:
        running = is_running(state)
        vector = (state["length"] * running) * state["direction"]
        trial = self.evaluate(objective, self.space.retract(state["point"], vector))

        slope = dot(covector(state), vector)
        trial_slope = dot(covector(trial), vector)
        change = value_change(state, trial, slope, trial_slope)
        step = Step(vector, slope, trial_slope, change, preconditioner_of(objective, self.space))
        accepted = running & (step.change <= self.armijo * slope)
        rejected = running ^ accepted

        reached = where_state(accepted, trial, state)
        changes = updated(state, reached)
        if not is_never(rejected):
            changes["length"] = where(rejected, state["length"] * self.cut(step), state["length"])
        if not is_never(accepted):
            changes |= where_state(accepted, self.update_direction(state, reached, step), changes)
        return update_status(state, changes, running)

    def is_stuck(self, state: LineSearchState) -> Array:
        return is_lost(self.space, state, state["length"] * state["direction"])
