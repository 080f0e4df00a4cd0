"""The one line search. A step tries a single point and accepts or rejects it, so no run waits for another."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq.geometry import Spheres, dot, norm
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
    change = torch.where(change.abs() <= state["noise"], (slope + trial_slope) / 2, change)
    return (change <= armijo * slope) & (trial["value"].abs() + trial["residual"] < torch.inf)


@dataclass
class LineSearch(SphereSolver):
    """Backtracking along a `direction` that a subclass chooses."""

    lr: float = 1.0
    armijo: float = 1e-3  # η
    shrink: float = 0.5  # β

    @abstractmethod
    def turn(self, state: State, trial: State, step: Tensor) -> State:
        """The solver's entries once `trial` is accepted, with the next `direction` and `length`."""

    def judge(self, state: State, passed: Tensor, slope: Tensor, trial_slope: Tensor) -> tuple[Tensor, State]:
        """Which trials to accept, given which passed Armijo's test, and what changes if one is not."""
        return passed, {"length": state["length"] * self.shrink}

    def capped(self, length: Tensor | float, direction: Tensor) -> Tensor:
        """`length`, cut so that no step turns the spheres by more than about a right angle."""
        reach = 2 * len(self.spheres.sizes) ** 0.5
        return (reach / norm(direction)).clamp(max=length)

    def step(self, objective: Objective, state: State) -> State:
        running = is_running(state)
        step = torch.where(running, state["length"] * state["direction"], 0)
        trial = self.evaluate(objective, self.spheres.retract(state["point"], step))
        slope, trial_slope = dot(state["gradient"], step), dot(trial["gradient"], step)
        passed = decreases(state, trial, slope, trial_slope, self.armijo)
        accepted, retry = self.judge(state, passed, slope, trial_slope)
        accepted = accepted & running
        changes = choose(accepted, trial | self.turn(state, trial, step), state | retry)
        stalled = ~(accepted | (norm(step) > torch.finfo(step.dtype).eps))
        return conclude(state, changes, running, stalled)


def unit_step(residual: Tensor) -> Tensor:
    """The length that makes a gradient step half a radian long, whatever the unit of the loss."""
    return 0.5 / residual.clamp_min(torch.finfo(residual.dtype).tiny)
