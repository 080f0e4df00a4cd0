"""When an optimizer's problem has converged, judged where it stands and not where it began."""

from dataclasses import dataclass

import torch

from torchbiq.geometry import Space, dot, norm
from torchbiq.optim.loop import Objective, Solver, State, Status, choose, opening_status, rounding_noise


@dataclass
class Referee:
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

    def _measured(self, state: State) -> State:
        """The tolerance and the noise at these points. The default tolerance is a little above the gradient that
        rounding the point or the value leaves, by the curvature that one more evaluation finds."""
        value, point, residual = state["value"], state["point"], state["residual"]
        if self.tol is not None:
            return {"tolerance": torch.full_like(value, self.tol), "noise": rounding_noise(state)}
        eps, size = torch.finfo(value.dtype).eps, norm(point).maximum(state["size"])
        step = (state["gradient"] * (-(eps ** (2 / 3)) * size / norm(state["gradient"]))).nan_to_num(0, 0, 0)
        nearby = self.solver.evaluate(self.objective, self.space.retract(point, step))
        # Each length is taken in the space's metric, by its ratio to the coordinates' along the gradient.
        metric = (residual / norm(state["gradient"])).nan_to_num(1, 1, 1)
        change = nearby["gradient"] - state["gradient"]
        curvature = (dot(change, self.space.lowered(point, change)).abs().sqrt() / (metric * norm(step))).nan_to_num(
            0, 0
        )
        slopes = curvature * size * metric + norm(state["euclidean"]) / metric
        tolerance = eps ** (5 / 6) * slopes + eps ** (2 / 3) * curvature.sqrt() * value.abs().sqrt()
        return {
            "tolerance": eps ** (2 / 3) * curvature * size if self.finds_roots else tolerance,
            "noise": rounding_noise(state) + (0 if self.finds_roots else eps * slopes * size * metric),
        }

    def opened(self, state: State) -> State:
        """The entries with which runs begin at this state."""
        size = norm(state["point"]).clamp(max=1)
        own = {"size": state.get("size", size.masked_fill(size == 0, 1)), "reviewed": state["value"]}
        own |= self._measured(state | own)
        return own | {"status": opening_status(state | own)}

    def review(self, state: State, stopped: torch.Tensor) -> State:
        """Judge the `stopped` runs afresh. One that has not converged begins again, unless that did not help before."""
        now = self.opened(state)
        unfinished = now["status"] == Status.RUNNING
        hopeful = (state["status"] == Status.CONVERGED) | (state["value"] < state["reviewed"] - now["noise"])
        now["status"] = now["status"].masked_fill(unfinished & ~hopeful, Status.STALLED)
        state = state | choose(stopped, now, state)
        again = stopped & unfinished & hopeful
        return state | choose(again, self.solver.begin(self.objective, state), state) if again.any() else state
