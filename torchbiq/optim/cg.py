"""Riemannian conjugate gradients (Absil, Mahony and Sepulchre, 2008, section 8.3).

1. Trials along a direction aim at the line's minimum, by the secant of the slopes.
2. The old direction is transported to the new point, and β times it is added to the negative gradient.
3. If that does not descend, the method restarts from the gradient.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchbiq._checks import require_choice
from torchbiq._ranks import ProcessGroup
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import add_, clamp, dot, is_never, where
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.line_search import LineSearch, LineSearchState, covector, unit_step
from torchbiq.optim.loop import Objective
from torchbiq.optim.state import State

Variant = Literal["polak-ribiere", "fletcher-reeves"]
VARIANTS = get_args(Variant)

_EXTRAPOLATION = 4  # of a step along which the slope did not rise, so that the secant has no zero ahead
_LEVEL_SLOPE = 0.2  # of the first slope: the strong Wolfe condition, which Fletcher-Reeves needs below 1/2
_POWELL_OVERLAP = 0.2  # successive gradients that overlap more have lost their conjugacy (Powell, 1977)
_SUFFICIENT_DESCENT = 0.01  # of the gradient's own slope


class _SecantLimits(NamedTuple):
    """How far one retry may change a step's length, and how many there may be."""

    least: float
    most: float
    retries: int


_ON_BOUNDED_SPACE = _SecantLimits(least=0.1, most=4, retries=2)
# With no bound on a step, its first guess can be off by the whole condition number.
_ON_UNBOUNDED_SPACE = _SecantLimits(least=0.01, most=100, retries=5)


class CGState(LineSearchState, total=False):
    retries: Tensor  # the trials along the present direction


@dataclass
class CG(LineSearch):
    """The functional core of `RiemannianCG`."""

    variant: str = "polak-ribiere"

    def begin(self, objective: Objective, state: State) -> CGState:
        length = self.lr * unit_step(state["residual"])
        return {"direction": -state["gradient"], "length": length, "retries": torch.zeros_like(length)}

    def accept_step(self, state: CGState, passed: Tensor, slope: Tensor, trial_slope: Tensor) -> tuple[Tensor, CGState]:
        # Conjugacy needs a point near the line's minimum, so aim at the zero of the slopes' secant.
        limits = _ON_BOUNDED_SPACE if self.space.max_step < math.inf else _ON_UNBOUNDED_SPACE
        secant = where(trial_slope > slope, slope / (slope - trial_slope), _EXTRAPOLATION)
        secant = clamp(secant, limits.least, limits.most)
        factor = where(passed, secant, clamp(secant, high=self.shrink))
        level = (abs(trial_slope) <= -_LEVEL_SLOPE * slope) | (state["retries"] >= limits.retries)
        length = self.capped(state["length"] * factor, state["direction"])
        return passed & level, {"length": length, "retries": state["retries"] + 1}

    def update_direction(self, state: CGState, trial: State, step: Tensor) -> CGState:
        point = trial["point"]
        gradient = trial["gradient"]
        slope = covector(trial)
        squared = trial["residual"] ** 2
        path = (state["point"], step, point)
        old_gradient, old_direction = self.each(self.space.transport, path, (state["gradient"], state["direction"]))

        overlap = dot(slope, old_gradient)
        if self.variant == "polak-ribiere":
            numerator = clamp(squared - overlap, low=0)
        else:
            numerator = where(abs(overlap) < _POWELL_OVERLAP * squared, squared, 0)
        beta = numerator / state["residual"] ** 2
        direction = self.space.project(point, add_(-gradient, beta, old_direction))
        climbs = ~(dot(direction, slope) <= -_SUFFICIENT_DESCENT * squared)
        if not is_never(climbs):
            direction = where(climbs, -gradient, direction)

        # The first trial assumes the curvature that the last step met.
        on_step, on_direction = self.each(self.space.apply_metric, [point], (step, direction))
        curvature = dot(slope - covector(state), step) / dot(on_step, step)
        length = -self.lr * dot(slope, direction) / (curvature * dot(on_direction, direction))
        length = self.capped(where(curvature > 0, length, 2 * state["length"]), direction)
        return {"direction": direction, "length": length, "retries": 0 * state["retries"]}


class RiemannianCG(BatchedOptimizer):
    """Conjugate gradients for any smooth loss on plain parameters, geoopt manifolds or both.

    The closure is that of `RiemannianLBFGS`: a scalar, or `(N,)` for parameters `(N, ..., n)`. Directions
    are transported along each step and restart from the gradient when they stop descending.

    Args:
        lr: multiplies the first trial step along each direction.
        max_iter: trial points in one `step`.
        params, tol, group: as for `RiemannianLBFGS`.
        variant: "polak-ribiere" (clipped at zero) or "fletcher-reeves" (with Powell's restarts).
        armijo, shrink: the sufficient decrease, and the least cut after a trial that lacks it.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> optimizer = tb.optim.RiemannianCG([w])
        >>> _ = optimizer.step(lambda: (w - 3).square().sum())
        >>> bool(optimizer.converged), round(w[0].item(), 4)
        (True, 3.0)
    """

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        max_iter: int = 20,
        tol: float | None = None,
        variant: Variant = "polak-ribiere",
        armijo: float = 1e-3,
        shrink: float = 0.5,
        *,
        group: ProcessGroup = None,
    ) -> None:
        options = {"lr": lr, "max_iter": max_iter, "tol": tol, "variant": variant}
        super().__init__(params, options | {"armijo": armijo, "shrink": shrink}, group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_choice(group["variant"], VARIANTS, "variant")

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> CG:
        names = ("lr", "armijo", "shrink", "variant")
        return CG(space, stall_on_tiny_step=True, **{name: options[name] for name in names})
