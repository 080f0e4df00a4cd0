"""Riemannian conjugate gradients (Absil, Mahony and Sepulchre, 2008, section 8.3).

1. Trials along a direction aim at the line's minimum, by the secant of the slopes. The run moves to each that is lower.
2. Once the slope has levelled off, β times the old direction, transported, is added to the negative gradient.
3. If that does not descend, the method restarts from the gradient.
"""

from dataclasses import dataclass
from typing import Any, Literal, get_args

from torch import Tensor

from torchbiq._checks import require_choice
from torchbiq._ranks import ProcessGroup
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import Array, add_, clamp, dot, full_like, is_never, norm, where
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.line_search import (
    LineSearch,
    LineSearchState,
    Step,
    covector,
    fit_in_coordinates,
    on_stack,
    preconditioned_gradient,
    preconditioner_of,
)
from torchbiq.optim.loop import Objective
from torchbiq.optim.monitor import Callback
from torchbiq.optim.rows import Preconditioner
from torchbiq.optim.state import State, where_state

Variant = Literal["polak-ribiere", "fletcher-reeves"]
VARIANTS = get_args(Variant)

_EXTRAPOLATION = 4  # of a step along which the slope did not rise, so that the secant has no zero ahead
_MOST_EXTENSION = 100  # of one along which it did: a first guess can be off by the whole condition number
_MOST_RETRIES = 5  # a line that has not levelled off by then is far from a parabola
_LEVEL_SLOPE = 0.2  # of the first slope: the strong Wolfe condition, which Fletcher-Reeves needs below 1/2
_POWELL_OVERLAP = 0.2  # successive gradients that overlap more have lost their conjugacy (Powell, 1977)
_SUFFICIENT_DESCENT = 0.01  # of the gradient's own slope


class CGState(LineSearchState, total=False):
    retries: Tensor  # the moves along the present direction
    # Where that direction was chosen.
    first_gradient: Tensor  # preconditioned, and transported to the present point
    first_residual: Tensor  # its length, in the preconditioner's metric
    first_slope: Tensor  # along `direction`


@dataclass
class CG(LineSearch):
    """The functional core of `RiemannianCG`."""

    variant: str = "polak-ribiere"
    takes_arrays = True

    def begin(self, objective: Objective, state: State) -> CGState:
        gradient = state["gradient"]
        residual = state["residual"]
        length = self.lr * self.first_multiple(state)
        if precondition := preconditioner_of(objective, self.space):
            gradient = preconditioned_gradient(state, precondition)
            residual = dot(covector(state), gradient) ** 0.5
            length = length * (norm(state["gradient"]) / norm(gradient)).nan_to_num(1, 1)
        return _new_line(gradient, residual, -gradient, -(residual**2)) | {"length": length}

    def _carried(self, state: CGState, trial: State, step: Step) -> list[Array]:
        """The direction and the first gradient, at the trial."""
        path = (state["point"], step.vector, trial["point"])
        if self.space.needs_transport:
            return on_stack(self.space.transport, path, [state["direction"], state["first_gradient"]])
        return [self.space.transport(*path, state["direction"]), state["first_gradient"]]

    def update_direction(self, state: CGState, trial: State, step: Step) -> CGState:
        direction, first_gradient = self._carried(state, trial, step)
        slope = dot(covector(trial), direction)
        trial_slope = state["length"] * slope
        rise = trial_slope - step.slope  # of the slope, over the step
        is_concave = rise <= 0

        # Conjugacy needs a point near the line's minimum, so aim at the zero of the slopes' secant.
        secant = where(is_concave, _EXTRAPOLATION, -trial_slope / rise)
        entries: CGState = {
            "direction": direction,
            "length": state["length"] * clamp(secant, high=_MOST_EXTENSION),
            "retries": state["retries"] + 1,
            "first_gradient": first_gradient,
            "first_residual": state["first_residual"],
            "first_slope": state["first_slope"],
        }
        is_level = add_(abs(slope), _LEVEL_SLOPE, state["first_slope"]) <= 0
        turns = is_level | (state["retries"] >= _MOST_RETRIES)
        if not is_never(turns):
            line = self._conjugate(entries, trial, self._preconditioned(state, trial, step))
            # The first trial assumes the curvature that the last step met.
            old_square, new_square = self._squared_lengths(trial, step, entries, line)
            curvature = rise / old_square / state["length"] / state["length"]
            to_minimum = line["first_slope"] / new_square / curvature
            line["length"] = where(is_concave, 2 * abs(state["length"]), -self.lr * to_minimum)
            entries = where_state(turns, line, entries)
        return entries | {"length": self.capped(entries["length"], entries["direction"])}

    def _squared_lengths(self, trial: State, step: Step, *lines: CGState) -> list[Array]:
        """Of their directions. In a preconditioner's metric, that of the gradient stands in."""
        if step.precondition is not None:
            return [line["first_residual"] ** 2 for line in lines]
        directions = covectors = [line["direction"] for line in lines]
        if not self.space.has_euclidean_metric:
            covectors = on_stack(self.space.apply_metric, [trial["point"]], directions)
        return list(map(dot, covectors, directions))

    def _preconditioned(self, state: State, trial: State, step: Step) -> Array:
        """The gradient at the trial: by the caller's preconditioner, or else in the metric or in the coordinates."""
        if step.precondition is not None:
            return preconditioned_gradient(trial, step.precondition)
        if not self.space.needs_transport:
            return trial["gradient"]
        point = trial["point"]
        move = point - state["point"]
        change = covector(trial) - covector(state)
        change_squared = dot(change, self.space.egrad2rgrad(point, change))
        move_squared = dot(move, self.space.apply_metric(point, self.space.project(point, move)))
        curvature = dot(move, change)
        fits, multiple = fit_in_coordinates(state, trial, abs(curvature) / (move_squared * change_squared) ** 0.5)
        in_coordinates = self.space.project(point, multiple * change_squared / curvature * covector(trial))
        return where(fits, in_coordinates, trial["gradient"])

    def _conjugate(self, line: CGState, trial: State, gradient: Array) -> CGState:
        """The line that follows on this one, given the preconditioned `gradient`."""
        residual = trial["residual"] if gradient is trial["gradient"] else dot(covector(trial), gradient) ** 0.5
        squared = residual**2
        overlap = dot(covector(trial), line["first_gradient"])
        if self.variant == "polak-ribiere":
            numerator = clamp(squared - overlap, low=0)
        else:
            numerator = where(abs(overlap) >= _POWELL_OVERLAP * squared, 0, squared)
        beta = numerator / line["first_residual"] ** 2
        steepest = -gradient
        direction = self.space.project(trial["point"], add_(steepest, beta, line["direction"]))
        slope = dot(covector(trial), direction)
        climbs = ~(add_(slope, _SUFFICIENT_DESCENT, squared) <= 0)
        if not is_never(climbs):
            direction = where(climbs, steepest, direction)
            slope = where(climbs, -squared, slope)
        return _new_line(gradient, residual, direction, slope)


def _new_line(gradient: Array, residual: Array, direction: Array, slope: Array) -> CGState:
    return {
        "direction": direction,
        "retries": full_like(slope, 0),
        "first_gradient": gradient,
        "first_residual": residual,
        "first_slope": slope,
    }


class RiemannianCG(BatchedOptimizer):
    """Conjugate gradients for any smooth loss on plain parameters, geoopt manifolds or both.

    The closure is that of `RiemannianLBFGS`: a scalar, or `(N,)` for parameters `(N, ..., n)`. Directions
    are transported along each step and restart from the gradient when they stop descending.

    Args:
        lr: multiplies the first trial step along each direction.
        max_iter: trial points in one `step`.
        params, tol, preconditioner, callback, group: as for `RiemannianLBFGS`.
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
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
        group: ProcessGroup = None,
    ) -> None:
        options = {"lr": lr, "max_iter": max_iter, "tol": tol, "variant": variant}
        super().__init__(params, options | {"armijo": armijo, "shrink": shrink}, group, preconditioner, callback)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_choice(group["variant"], VARIANTS, "variant")

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> CG:
        names = ("lr", "armijo", "shrink", "variant")
        return CG(space, **{name: options[name] for name in names})
