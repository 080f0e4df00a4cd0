"""When an optimizer's problem has converged, judged where it stands and not where it began.

Without a `tol`, a run has converged once its gradient is little above what rounding would leave at a minimum:

1. One more evaluation, a short step along the gradient, gives the curvature there.
2. With that curvature, rounding the value and rounding the point each leave a gradient. Their sum is the tolerance.
3. A run that stops is judged again at its last point, since the curvature has changed on the way. If it has not
   converged by that measure, it begins again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq.geometry import Space, dot, norm
from torchbiq.optim.loop import Objective, Solver, Status, initial_status, rounding_noise
from torchbiq.optim.state import State, where_state

# Powers of the precision's epsilon. Each lies a little below the power at which rounding takes over.
_PROBE_POWER = 2 / 3  # of the step that measures the curvature, over the length of the point
_GRADIENT_POWER = 5 / 6  # a gradient, or a point, is itself rounded at the power 1
_VALUE_POWER = 2 / 3  # a line search on the value alone would end at the power 1/2, but this one uses slopes too
_ROOT_POWER = 2 / 3


class Tolerances(NamedTuple):
    """Each is `(P, S, 1)`."""

    wanted: Tensor  # the residual to aim for
    acceptable: Tensor  # the residual to accept if no step gains anything
    noise: Tensor  # the difference below which two values cannot be told apart


class _LocalModel(NamedTuple):
    length: Tensor  # of the point, in the coordinates that the gradient would move
    metric: Tensor  # the length of the gradient in the space's metric, over that in its coordinates
    curvature: Tensor  # along the gradient, in the space's metric


@dataclass
class StoppingCriterion:
    """Sets the tolerance of runs that begin, and reviews those that stop.

    Attributes:
        tol: the caller's, if there is one.
        finds_roots: whether the gradient is an equation's residual, so that the value says nothing more.
    """

    solver: Solver
    space: Space
    objective: Objective
    tol: float | None
    finds_roots: bool = False

    def _local_model(self, state: State, eps: float) -> _LocalModel:
        """A gradient of 0 has no direction, so each quotient by its norm has a fallback."""
        point = state["point"]
        gradient = state["gradient"]
        gradient_norm = norm(gradient)

        length = dot(point.abs(), gradient.abs()) / gradient_norm
        length = length.nan_to_num(0, 0).maximum(state["size"])
        metric = (state["residual"] / gradient_norm).nan_to_num(1, 1, 1)

        step = gradient * (-(eps**_PROBE_POWER) * length / gradient_norm)
        step = step.nan_to_num(0, 0, 0)
        nearby = self.solver.evaluate(self.objective, self.space.retract(point, step))
        change = nearby["gradient"] - gradient
        change_norm = dot(change, self.space.apply_metric(point, change)).abs().sqrt()
        curvature = change_norm / (metric * norm(step))
        return _LocalModel(length, metric, curvature.nan_to_num(0, 0))

    def _tolerances(self, state: State) -> Tolerances:
        noise = rounding_noise(state)
        if self.tol is not None:
            given = torch.full_like(noise, self.tol)
            return Tolerances(given, given, noise)

        eps = torch.finfo(noise.dtype).eps
        length, metric, curvature = self._local_model(state, eps)
        if self.finds_roots:
            tolerance = eps**_ROOT_POWER * curvature * length
            return Tolerances(tolerance, tolerance, noise)

        # The gradients that rounding leaves at a minimum.
        value = state["value"].abs()
        of_projection = eps**_GRADIENT_POWER * norm(state["euclidean"]) / metric
        of_value = of_projection + eps**_VALUE_POWER * curvature.sqrt() * value.sqrt()
        of_point = eps**_GRADIENT_POWER * curvature * length * metric
        acceptable = of_value + of_point

        # A steep valley's walls excuse a gradient that its floor may still have, unless there is no value left to lose.
        excused_decrease = of_point * (of_point / curvature)
        has_value_left = value * eps**0.5 > excused_decrease
        may_be_on_floor = (state["residual"] <= acceptable) & has_value_left
        wanted = of_value + of_point.masked_fill(may_be_on_floor, 0)

        noise_of_point = eps * curvature * (length * metric) ** 2
        return Tolerances(wanted, acceptable, noise + noise_of_point)

    def _entries(self, state: State) -> tuple[State, Tolerances]:
        size = norm(state["point"]).clamp(max=1)
        entries: State = {"size": state.get("size", size.masked_fill(size == 0, 1)), "reviewed": state["value"]}
        tolerances = self._tolerances(state | entries)
        entries["tolerance"] = tolerances.wanted
        entries["noise"] = tolerances.noise
        entries["status"] = initial_status(state | entries)
        return entries, tolerances

    def initial_entries(self, state: State) -> State:
        """The entries with which runs begin at this state."""
        entries, _ = self._entries(state)
        return entries

    def review(self, state: State, stopped: Tensor) -> State:
        """Judge the `stopped` runs afresh. One that has not converged begins again, unless that did not help before."""
        entries, tolerances = self._entries(state)
        unfinished = entries["status"] == Status.RUNNING
        met_old_tolerance = state["status"] == Status.CONVERGED
        has_gained = state["value"] < state["reviewed"] - rounding_noise(state)
        may_gain = met_old_tolerance | has_gained

        is_acceptable = state["residual"] <= tolerances.acceptable
        final_status = torch.where(is_acceptable, int(Status.CONVERGED), int(Status.STALLED))
        entries["status"] = torch.where(unfinished & ~may_gain, final_status, entries["status"])
        state = state | where_state(stopped, entries, state)

        restarts = stopped & unfinished & may_gain
        if not restarts.any():
            return state
        return state | where_state(restarts, self.solver.begin(self.objective, state), state)
