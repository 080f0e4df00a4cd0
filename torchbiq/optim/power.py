"""The shifted power method, SS-HOPM (Kolda and Mayo, 2011), turned to minimise."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchbiq._linalg import eigvalsh
from torchbiq.optim.line_search import SphereSolver
from torchbiq.optim.loop import Objective, is_running, update_status
from torchbiq.optim.newton import SecondOrder
from torchbiq.optim.state import State, where_state

_CONCAVITY_MARGIN = 1e-6  # τ of Kolda and Mayo (2014), which keeps the shifted function strictly concave


class PowerState(State, total=False):
    shift: Tensor  # α, if it is fixed


@dataclass
class ShiftedPower(SphereSolver):
    """`x ← normalise(α x - gradient)`, with α fixed for each problem, `(P, 1, 1)`, or adaptive if None.

    The adaptive α is the least that makes the shifted function concave at the present point.
    """

    shift: Tensor | None = None

    def begin(self, objective: Objective, state: State) -> PowerState:
        if self.shift is None:
            return {}
        return {"shift": torch.zeros_like(state["value"]).add_(self.shift)}

    def step(self, objective: Objective, state: PowerState) -> State:
        running = is_running(state)
        point = state["point"]
        shift = state.get("shift")
        if shift is None:
            curvature = eigvalsh(cast(SecondOrder, objective).hessian(point))[..., -1:]
            shift = curvature.clamp_min(0) + _CONCAVITY_MARGIN
        trial = self.evaluate(objective, self.spheres.normalize(shift * point - state["euclidean"]))
        finite = trial["residual"].isfinite()
        return update_status(state, where_state(running & finite, trial, state), running, ~finite)
