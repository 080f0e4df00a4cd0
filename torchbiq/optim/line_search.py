"""The one line search. A step tries a single point and accepts or rejects it, so no run waits for another."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq.geometry import Space, Spheres
from torchbiq.optim.array_ops import Scalar, clamp, dot, eps_of, is_never, norm, scaled, stacked, where
from torchbiq.optim.loop import Objective, Solver, State, choose, conclude, is_running


@dataclass
class SphereSolver(Solver):
    """A solver whose points lie on a product of spheres."""

    spheres: Spheres

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.spheres.project(point, gradient)


def decreases(state: State, trial: State, slope: Tensor, trial_slope: Tensor, armijo: float) -> Tensor:
    """Armijo's test, Qi-Cui (32), for a step with these slopes at its ends. A NaN trial fails it.

    Near a residual of √eps the change in value drowns in rounding. The trapezoid rule on the slopes then
    gives it far more accurately, as in Hager and Zhang's approximate Wolfe conditions.
    """
    change = trial["value"] - state["value"]
    change = where(abs(change) <= state["noise"], (slope + trial_slope) / 2, change)
    return (change <= armijo * slope) & (abs(trial["value"]) + trial["residual"] < math.inf)


def covector(state: State) -> Tensor:
    """The gradient in the form whose plain product with a step is its slope."""
    return state["covector"] if "covector" in state else state["gradient"]


@dataclass
class LineSearch(Solver):
    """Backtracking along a `direction` that a subclass chooses.

    Attributes:
        impatient: stall at a step that is lost in the rounding of the point, even if it is accepted.
    """

    space: Space
    lr: float = 1.0
    armijo: float = 1e-3  # η
    shrink: float = 0.5  # β
    impatient: bool = False

    @abstractmethod
    def turn(self, state: State, trial: State, step: Tensor) -> State:
        """The solver's entries once `trial` is accepted, with the next `direction` and `length`."""

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.space.gradient(point, gradient)

    def evaluate(self, objective: Objective, point: Tensor) -> State:
        state = super().evaluate(objective, point)
        if not self.space.embedded:
            state["covector"] = self.space.lowered(point, state["gradient"])
            state["residual"] = abs(dot(state["covector"], state["gradient"])) ** 0.5
        return state

    def each(self, method: Callable[..., Tensor], at: Sequence[Tensor], vectors: Sequence[Tensor]) -> Sequence[Tensor]:
        """A method of the space on several vectors. A manifold's takes them together, to share its decompositions."""
        if self.space.embedded:
            return [method(*at, vector) for vector in vectors]
        return tuple(method(*at, stacked(vectors)))

    def judge(self, state: State, passed: Tensor, slope: Tensor, trial_slope: Tensor) -> tuple[Tensor, State]:
        """Which trials to accept, given which passed Armijo's test, and what changes if one is not."""
        return passed, {"length": state["length"] * self.shrink}

    def capped(self, length: Scalar, direction: Tensor) -> Scalar:
        """`length`, cut so that no step is beyond the space's reach."""
        return clamp(self.space.reach / norm(direction), high=length) if self.space.reach < math.inf else length

    def step(self, objective: Objective, state: State) -> State:
        running = is_running(state)
        point = state["point"]
        step = where(running, scaled(state["length"], state["direction"]), 0)
        trial = self.evaluate(objective, self.space.retract(point, step))
        slope = dot(covector(state), step)
        trial_slope = dot(covector(trial), step)
        passed = decreases(state, trial, slope, trial_slope, self.armijo)
        accepted, retry = self.judge(state, passed, slope, trial_slope)
        accepted = accepted & running
        changes = state | retry
        if not is_never(accepted):
            changes = choose(accepted, trial | self.turn(state, trial, step), changes)
        tiny = ~(norm(step) > eps_of(step) * (1 if self.space.reach < math.inf else norm(point)))
        return conclude(state, changes, running, tiny if self.impatient else tiny & ~accepted)


def unit_step(residual: Tensor) -> Tensor:
    """The length that makes a gradient step half a unit long, whatever the unit of the loss."""
    return 0.5 / residual.clamp_min(torch.finfo(residual.dtype).tiny)
