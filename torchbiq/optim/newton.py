"""Damped Newton steps on spheres, for objectives that can give their Hessian."""

from dataclasses import dataclass
from typing import Protocol, cast

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq._tuning import tuning
from torchbiq.geometry import dot, norm
from torchbiq.optim.line_search import SphereSolver, armijo_condition
from torchbiq.optim.loop import Objective, is_running, stopping_residual, update_status
from torchbiq.optim.state import State, updated, where_state

_NEAR_ROUNDING = 64  # noises: a residual this small that no longer falls is all rounding


class SecondOrder(Objective, Protocol):
    def hessian(self, point: Tensor) -> Tensor:
        """The Euclidean Hessian, `(P, S, d, d)`."""

    def settled(self, point: Tensor) -> Tensor:
        """A point that is no higher, with whatever variables can be minimised exactly at their minimum."""


class NewtonState(State, total=False):
    damping: Tensor  # in residuals
    ceiling: Tensor  # that a trial's value must stay under


@dataclass
class Newton(SphereSolver):
    """Levenberg-Marquardt with a damping of `damping * residual`, for objectives of size one.

    Damping in proportion to the residual keeps convergence fast where the minimisers form a continuum. A trial need
    only stay under a `ceiling`, which sinks towards the values reached (Zhang and Hager, 2004).

    With `eliminate` every trial point is `settled`, which returns it to the floor of a narrow valley; the step in
    the other variables is then Newton's on that floor, by the Schur complement.
    """

    eliminate: bool = False
    check_every = 3

    def begin(self, objective: Objective, state: State) -> NewtonState:
        ceiling = state["value"] + state["residual"] / tuning.FIRST_CEILING_DIVISOR
        return {"damping": torch.ones_like(state["value"]), "ceiling": ceiling}

    def step(self, objective: Objective, state: NewtonState) -> NewtonState:
        objective = cast(SecondOrder, objective)
        running = is_running(state)
        point = state["point"]
        gradient = state["gradient"]
        eps = torch.finfo(point.dtype).eps
        hessian = self.spheres.hessian(point, state["euclidean"], objective.hessian(point), radial=1.0)
        # At a small minimum of large terms, only the Hessian shows how large their rounding is.
        noise = state["noise"].maximum(tuning.HESSIAN_ROUNDINGS * eps * norm(hessian.flatten(-2)))
        state = state | {"noise": noise}

        hessian.diagonal(dim1=-2, dim2=-1).add_(state["damping"] * state["residual"] + noise)
        factor, failed = torch.linalg.cholesky_ex(hessian)
        convex = failed[..., None] == 0
        step = torch.where(convex, -torch.cholesky_solve(gradient[..., None], factor)[..., 0], 0)
        moved = self.spheres.retract(point, step)
        if self.eliminate:
            moved = objective.settled(moved)
        trial = self.evaluate(objective, moved)

        slope = dot(gradient, step)
        trial_slope = dot(trial["gradient"], step)
        passed = armijo_condition(state | {"value": state["ceiling"]}, trial, slope, trial_slope, tuning.ARMIJO)
        accepted = running & convex & passed
        ceiling = torch.lerp(trial["value"], state["ceiling"], tuning.CEILING_MEMORY).maximum(trial["value"])
        if_accepted = updated(NewtonState(ceiling=ceiling), trial)
        changes = where_state(accepted, if_accepted, state)
        changes["noise"] = noise
        damping = state["damping"] * torch.where(accepted, tuning.DAMPING_DECAY, tuning.DAMPING_GROWTH)
        changes["damping"] = damping.clamp(tuning.LEAST_DAMPING, tuning.MOST_DAMPING)
        stalled = convex & ~accepted & (norm(step) <= eps)

        # One step past the tolerance reaches rounding level, which finite differences of a vector need.
        was_within = state["residual"] <= stopping_residual(state, state)
        at_rounding = state["tolerance"].minimum(tuning.FINAL_NOISES * noise)
        tolerance = torch.where(was_within, state["tolerance"], at_rounding)
        return update_status(state | {"tolerance": tolerance}, changes, running, stalled)


class NearestStationary(SphereSolver):
    """Newton's method for any zero of the gradient, saddles included, for objectives of size one."""

    check_every = 2

    def begin(self, objective: Objective, state: State) -> State:
        return {}

    def step(self, objective: Objective, state: State) -> State:
        running = is_running(state)
        point = state["point"]
        hessian = cast(SecondOrder, objective).hessian(point)
        curvatures, axes = eigh(self.spheres.hessian(point, state["euclidean"], hessian, radial=1.0))
        # Tikhonov's filter: a direction that is flatter than the residual is left alone.
        gains = curvatures / (curvatures.square() + state["residual"].square() + state["noise"].square())
        along_axes = dot(axes.mT, state["gradient"][..., None, :])[..., 0]
        step = -dot(axes, (gains * along_axes)[..., None, :])[..., 0]
        trial = self.evaluate(objective, self.spheres.retract(point, self.spheres.project(point, step)))
        has_fallen = trial["residual"] < state["residual"]
        stalled = (state["residual"] <= _NEAR_ROUNDING * state["noise"]) & ~has_fallen
        return update_status(state, where_state(running & ~stalled, trial, state), running, stalled)
