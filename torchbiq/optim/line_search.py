"""The one line search. A step tries a single point and accepts or rejects it, so no run waits for another."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbiq._tuning import tuning
from torchbiq.geometry import Space, Spheres
from torchbiq.optim.array_ops import Scalar, clamp, dot, eps_of, is_never, norm, scaled, stacked, where
from torchbiq.optim.loop import Objective, Solver, is_running, update_status
from torchbiq.optim.state import State, updated, where_state


@dataclass
class SphereSolver(Solver):
    """A solver whose points lie on a product of spheres."""

    spheres: Spheres

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.spheres.project(point, gradient)


def armijo_condition(state: State, trial: State, slope: Tensor, trial_slope: Tensor, armijo: float) -> Tensor:
    """Armijo's test, Qi-Cui (32), for a step with these slopes at its ends. A NaN trial fails it.

    Near a residual of √eps the change in value drowns in rounding. The trapezoid rule on the slopes then
    gives it far more accurately, as in Hager and Zhang's approximate Wolfe conditions.
    """
    change = trial["value"] - state["value"]
    change = where(abs(change) <= state["noise"], (slope + trial_slope) / 2, change)
    is_finite = abs(trial["value"]) + trial["residual"] < math.inf
    return (change <= armijo * slope) & is_finite


def covector(state: State) -> Tensor:
    """The gradient in the form whose plain product with a step is its slope."""
    return state.get("covector", state["gradient"])


class LineSearchState(State, total=False):
    direction: Tensor
    length: Tensor  # the multiple of `direction` to try next


@dataclass
class LineSearch(Solver):
    """Backtracking along a `direction` that a subclass chooses.

    Attributes:
        stall_on_tiny_step: stall at a step that is lost in the rounding of the point, even if it is accepted.
    """

    space: Space
    lr: float = 1.0
    armijo: float = tuning.ARMIJO  # η
    shrink: float = 0.5  # β
    stall_on_tiny_step: bool = False

    @abstractmethod
    def update_direction(self, state: Any, trial: State, step: Tensor) -> LineSearchState:
        """The solver's entries once `trial` is accepted, with the next `direction` and `length`."""

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.space.egrad2rgrad(point, gradient)

    def evaluate(self, objective: Objective, point: Tensor) -> State:
        state = super().evaluate(objective, point)
        if not self.space.has_euclidean_metric:
            state["covector"] = self.space.apply_metric(point, state["gradient"])
            state["residual"] = abs(dot(state["covector"], state["gradient"])) ** 0.5
        return state

    def each(self, method: Callable[..., Tensor], at: Sequence[Tensor], vectors: Sequence[Tensor]) -> Sequence[Tensor]:
        """A method of the space on several vectors. A manifold's takes them together, to share its decompositions."""
        if self.space.has_euclidean_metric:
            return [method(*at, vector) for vector in vectors]
        return tuple(method(*at, stacked(vectors)))

    def accept_step(
        self, state: Any, passed: Tensor, slope: Tensor, trial_slope: Tensor
    ) -> tuple[Tensor, LineSearchState]:
        """Which trials to accept, given which passed Armijo's test, and what changes if one is not."""
        return passed, {"length": state["length"] * self.shrink}

    def capped(self, length: Scalar, direction: Tensor) -> Scalar:
        """`length`, cut so that no step is beyond the space's `max_step`."""
        if self.space.max_step == math.inf:
            return length
        return clamp(self.space.max_step / norm(direction), high=length)

    def step(self, objective: Objective, state: LineSearchState) -> LineSearchState:
        running = is_running(state)
        point = state["point"]
        step = where(running, scaled(state["length"], state["direction"]), 0)
        trial = self.evaluate(objective, self.space.retract(point, step))

        slope = dot(covector(state), step)
        trial_slope = dot(covector(trial), step)
        passed = armijo_condition(state, trial, slope, trial_slope, self.armijo)
        accepted, retry = self.accept_step(state, passed, slope, trial_slope)
        accepted = accepted & running
        changes = state | retry
        if not is_never(accepted):
            if_accepted = updated(self.update_direction(state, trial, step), trial)
            changes = where_state(accepted, if_accepted, changes)

        point_size = 1 if self.space.max_step < math.inf else norm(point)
        stalled = ~(norm(step) > eps_of(step) * point_size)
        if not self.stall_on_tiny_step:
            stalled = stalled & ~accepted
        return update_status(state, changes, running, stalled)


def unit_step(residual: Tensor) -> Tensor:
    """The multiple of the gradient that is a first step, whatever the unit of the loss."""
    return tuning.FIRST_STEP / residual.clamp_min(torch.finfo(residual.dtype).tiny)
