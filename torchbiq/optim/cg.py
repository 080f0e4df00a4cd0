"""Riemannian conjugate gradients."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbiq._checks import require_choice
from torchbiq.geometry import dot
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.face import Params, SphereOptimizer
from torchbiq.optim.loop import Objective, State
from torchbiq.optim.search import LineSearch, unit_step

VARIANTS = ("polak-ribiere", "fletcher-reeves")


@dataclass
class CG(LineSearch):
    """The functional core of `RiemannianCG`. `retries` counts the trials along the present direction."""

    variant: str = "polak-ribiere"

    def begin(self, objective: Objective, state: State) -> State:
        length = self.lr * unit_step(state["residual"])
        return {"direction": -state["gradient"], "length": length, "retries": torch.zeros_like(length)}

    def judge(self, state: State, passed: Tensor, slope: Tensor, trial_slope: Tensor) -> tuple[Tensor, State]:
        # Conjugacy needs a point near the line's minimum, so aim at the zero of the slopes' secant.
        secant = torch.where(trial_slope > slope, slope / (slope - trial_slope), 4).clamp(0.1, 4)
        factor = torch.where(passed, secant, secant.clamp(max=self.shrink))
        level = (trial_slope.abs() <= -0.2 * slope) | (state["retries"] >= 2)
        length = self.capped(state["length"] * factor, state["direction"])
        return passed & level, {"length": length, "retries": state["retries"] + 1}

    def turn(self, state: State, trial: State, step: Tensor) -> State:
        ends, gradient = (state["point"], trial["point"]), trial["gradient"]
        overlap = dot(gradient, self.spheres.transport(*ends, state["gradient"]))
        squared = trial["residual"].square()
        if self.variant == "polak-ribiere":
            beta = (squared - overlap).clamp_min(0)
        else:
            beta = torch.where(overlap.abs() < 0.2 * squared, squared, 0)  # Powell's restart
        carried = self.spheres.transport(*ends, state["direction"])
        direction = self.spheres.project(ends[1], beta / state["residual"].square() * carried - gradient)
        direction = torch.where(dot(direction, gradient) <= -0.01 * squared, direction, -gradient)
        # The first trial assumes the curvature that the last step met.
        curvature = dot(gradient - state["gradient"], step) / dot(step, step)
        length = -dot(gradient, direction) / (curvature * dot(direction, direction))
        length = self.lr * torch.where(curvature > 0, length, 2 * state["length"])
        return {"direction": direction, "length": self.capped(length, direction), "retries": torch.zeros_like(beta)}


class RiemannianCG(SphereOptimizer):
    """Conjugate gradients for any smooth loss on geoopt spheres and their products.

    The closure is that of `RiemannianLBFGS`: a scalar, or `(N,)` for parameters `(N, ..., n)`. Directions
    are transported along each step and restart from the gradient when they stop descending.

    Args:
        params: `geoopt.ManifoldParameter`s on spheres.
        lr: multiplies the first trial step along each direction.
        max_iter: trial points in one `step`.
        tol: as for `RiemannianLBFGS`.
        variant: "polak-ribiere" (clipped at zero) or "fletcher-reeves" (with Powell's restarts).
        armijo, shrink: the sufficient decrease, and the least cut after a trial that lacks it.
    """

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        max_iter: int = 20,
        tol: float | None = None,
        variant: str = "polak-ribiere",
        armijo: float = 1e-3,
        shrink: float = 0.5,
    ) -> None:
        options = {"lr": lr, "max_iter": max_iter, "tol": tol, "variant": variant}
        super().__init__(params, options | {"armijo": armijo, "shrink": shrink})

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_choice(group["variant"], VARIANTS, "variant")

    def _solver(self, objective: ClosureObjective, options: dict[str, Any]) -> CG:
        return CG(self._spheres(objective), **{k: options[k] for k in ("lr", "armijo", "shrink", "variant")})
