"""When an optimizer's problem has converged, judged where it stands and not where it began."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq.geometry import Space, dot, norm
from torchbiq.optim.loop import Objective, Solver, State, Status, initial_status, rounding_noise, where_state


@dataclass
class StoppingCriterion:
    """Sets the tolerance of runs that begin, and reviews those that stop.

    Two entries of the state are its own: `size`, the least length that a point is taken to have, and `reviewed`,
    the value at which the run last began or was reviewed.

    Attributes:
        tol: the caller's, if there is one.
        finds_roots: whether the gradient is an equation's residual, so that the value says nothing more.
    """

    solver: Solver
    space: Space
    objective: Objective
    tol: float | None
    finds_roots: bool = False

    def _measured(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The residual to aim for at these points, the one to accept if no step gains anything, and the noise.

        By default they are a little above the gradient that rounding the value or the point leaves, by the curvature
        that one more evaluation finds.
        """
        value = state["value"]
        point = state["point"]
        residual = state["residual"]
        if self.tol is not None:
            return torch.full_like(value, self.tol), torch.full_like(value, self.tol), rounding_noise(state)
        # Only the coordinates that the gradient would move count toward the length of the point.
        size = (dot(point.abs(), state["gradient"].abs()) / norm(state["gradient"])).nan_to_num(0, 0)
        eps = torch.finfo(value.dtype).eps
        size = size.maximum(state["size"])
        step = (state["gradient"] * (-(eps ** (2 / 3)) * size / norm(state["gradient"]))).nan_to_num(0, 0, 0)
        nearby = self.solver.evaluate(self.objective, self.space.retract(point, step))
        # Each length is taken in the space's metric, by its ratio to the coordinates' along the gradient.
        metric = (residual / norm(state["gradient"])).nan_to_num(1, 1, 1)
        change = nearby["gradient"] - state["gradient"]
        curvature = (
            dot(change, self.space.apply_metric(point, change)).abs().sqrt() / (metric * norm(step))
        ).nan_to_num(0, 0)
        if self.finds_roots:
            return eps ** (2 / 3) * curvature * size, eps ** (2 / 3) * curvature * size, rounding_noise(state)
        of_value = (
            eps ** (5 / 6) * norm(state["euclidean"]) / metric + eps ** (2 / 3) * curvature.sqrt() * value.abs().sqrt()
        )
        of_point = eps ** (5 / 6) * curvature * size * metric
        # A steep valley's walls excuse a gradient that its floor may still have, unless there is no value left to lose.
        doubtful = (residual <= of_value + of_point) & (value.abs() * eps**0.5 > of_point * (of_point / curvature))
        noise = rounding_noise(state) + eps * curvature * (size * metric) ** 2
        return of_value + of_point.masked_fill(doubtful, 0), of_value + of_point, noise

    def _opened(self, state: State) -> tuple[State, Tensor]:
        size = norm(state["point"]).clamp(max=1)
        own = {"size": state.get("size", size.masked_fill(size == 0, 1)), "reviewed": state["value"]}
        own["tolerance"], acceptable, own["noise"] = self._measured(state | own)
        return own | {"status": initial_status(state | own)}, acceptable

    def opened(self, state: State) -> State:
        """The entries with which runs begin at this state."""
        return self._opened(state)[0]

    def review(self, state: State, stopped: Tensor) -> State:
        """Judge the `stopped` runs afresh. One that has not converged begins again, unless that did not help before."""
        now, acceptable = self._opened(state)
        unfinished = now["status"] == Status.RUNNING
        hopeful = (state["status"] == Status.CONVERGED) | (state["value"] < state["reviewed"] - rounding_noise(state))
        ending = torch.where(state["residual"] <= acceptable, int(Status.CONVERGED), int(Status.STALLED))
        now["status"] = torch.where(unfinished & ~hopeful, ending, now["status"])
        state = state | where_state(stopped, now, state)
        again = stopped & unfinished & hopeful
        return state | where_state(again, self.solver.begin(self.objective, state), state) if again.any() else state
