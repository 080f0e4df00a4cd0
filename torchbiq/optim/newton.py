"""Damped Newton steps on spheres, for objectives that can give their Hessian."""

from dataclasses import dataclass
from typing import Protocol, cast

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq.geometry import dot, norm
from torchbiq.optim.line_search import SphereSolver, armijo_condition
from torchbiq.optim.loop import Objective, State, is_running, stopping_residual, update_status, where_state

#: A step along a curved valley climbs its wall a little, and the next one comes down. So a trial need only
#: stay under a `ceiling`, which keeps this share of its height above each new value (Zhang and Hager, 2004).
MEMORY = 0.85


class SecondOrder(Objective, Protocol):
    def hessian(self, point: Tensor) -> Tensor:
        """The Euclidean Hessian, `(P, S, d, d)`."""

    def settled(self, point: Tensor) -> Tensor:
        """A point that is no higher, with whatever variables can be minimised exactly at their minimum."""


@dataclass
class Newton(SphereSolver):
    """Levenberg-Marquardt with a damping of `damping * residual`, for objectives of size one.

    Damping in proportion to the residual keeps convergence fast where the minimisers form a continuum.
    With `settle` every trial point is `settled`, which returns it to the floor of a narrow valley; the step in
    the other variables is then Newton's on that floor, by the Schur complement.
    """

    settle: bool = False
    check_every = 3

    def begin(self, objective: Objective, state: State) -> State:
        return {"damping": torch.ones_like(state["value"]), "ceiling": state["value"] + state["residual"] / 100}

    def step(self, objective: Objective, state: State) -> State:
        running = is_running(state)
        point = state["point"]
        gradient = state["gradient"]
        hessian = cast(SecondOrder, objective).hessian(point)
        hessian = self.spheres.hessian(point, state["euclidean"], hessian, radial=1.0)
        # At a small minimum of large terms, only the Hessian shows how large their rounding is.
        noise = state["noise"].maximum(2 * torch.finfo(point.dtype).eps * norm(hessian.flatten(-2)))
        state = state | {"noise": noise}
        hessian.diagonal(dim1=-2, dim2=-1).add_(state["damping"] * state["residual"] + noise)
        factor, failed = torch.linalg.cholesky_ex(hessian)
        convex = failed[..., None] == 0
        step = torch.where(convex, -torch.cholesky_solve(gradient[..., None], factor)[..., 0], 0)
        moved = self.spheres.retract(point, step)
        trial = self.evaluate(objective, cast(SecondOrder, objective).settled(moved) if self.settle else moved)
        slopes = dot(gradient, step), dot(trial["gradient"], step)
        accepted = running & convex & armijo_condition(state | {"value": state["ceiling"]}, trial, *slopes, 1e-3)
        ceiling = torch.lerp(trial["value"], state["ceiling"], MEMORY).maximum(trial["value"])
        changes = where_state(accepted, trial | {"ceiling": ceiling}, state) | {"noise": noise}
        changes["damping"] = (state["damping"] * torch.where(accepted, 0.4, 8.0)).clamp(0.5, 1e16)
        stalled = convex & ~accepted & (norm(step) <= torch.finfo(step.dtype).eps)
        # One step past the tolerance reaches rounding level, which finite differences of a vector need.
        within = state["residual"] <= stopping_residual(state, state)
        tolerance = torch.where(within, state["tolerance"], state["tolerance"].minimum(4 * state["noise"]))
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
        step = -dot(axes, (gains * dot(axes.mT, state["gradient"][..., None, :])[..., 0])[..., None, :])[..., 0]
        trial = self.evaluate(objective, self.spheres.retract(point, self.spheres.project(point, step)))
        stalled = (state["residual"] <= 64 * state["noise"]) & ~(trial["residual"] < state["residual"])
        return update_status(state, where_state(running & ~stalled, trial, state), running, stalled)
