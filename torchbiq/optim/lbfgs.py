"""Riemannian L-BFGS: Algorithm 1 of Qi and Cui (2025)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbiq._checks import require_count
from torchbiq.geometry import dot
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.face import Params, SphereOptimizer
from torchbiq.optim.loop import Objective, State
from torchbiq.optim.search import LineSearch, unit_step


@dataclass
class LBFGS(LineSearch):
    """The functional core of `RiemannianLBFGS`. `gamma` is the scale of the initial inverse Hessian."""

    history_size: int = 8
    c_lower: float = 1e-16
    c_upper: float = 1e16
    blockwise: bool = False

    def begin(self, objective: Objective, state: State) -> State:
        point = state["point"]
        empty = point.new_zeros(*point.shape[:2], self.history_size, point.shape[2])
        memory = {"moves": empty, "changes": empty, "gamma": unit_step(state["residual"])}
        return memory | self.resume(objective, state | memory)

    def resume(self, objective: Objective, state: State) -> State:
        direction = -state["gamma"] * state["gradient"]
        return {"direction": direction, "length": self.capped(self.lr, direction)}

    def turn(self, state: State, trial: State, step: Tensor) -> State:
        move, change = trial["point"] - state["point"], trial["gradient"] - state["gradient"]
        curvature, change_squared = dot(move, change), dot(change, change)
        convex = curvature > 1e-7 * (dot(move, move) * change_squared).sqrt()
        # A pair is stored over √(s·y), which folds ρ in. One with no positive curvature is stored as zeros.
        weight = torch.where(convex, curvature.rsqrt(), 0)
        memory = {
            "moves": torch.cat([(weight * move)[:, :, None], state["moves"][:, :, :-1]], 2),
            "changes": torch.cat([(weight * change)[:, :, None], state["changes"][:, :, :-1]], 2),
            "gamma": torch.where(convex, curvature / change_squared, 2 * state["gamma"]),
        }
        gradient, gamma = trial["gradient"], memory["gamma"]
        direction = self.spheres.project(trial["point"], _two_loop(-gradient, memory))
        direction = torch.where(self._safe(direction, gradient, gamma), direction, -gamma * gradient)  # (29)
        return memory | {"direction": direction, "length": self.capped(self.lr, direction)}

    def _safe(self, direction: Tensor, gradient: Tensor, gamma: Tensor) -> Tensor:
        """Conditions (27) and (28), on `direction / gamma` so that the unit of the loss drops out."""
        inner = self.spheres.dot if self.blockwise else dot
        direction = direction / gamma
        squared = inner(gradient, gradient)
        descends = inner(direction, gradient) <= -self.c_lower * squared
        bounded = inner(direction, direction) <= self.c_upper**2 * squared
        return (descends & bounded).all(-1, keepdim=True)


def _two_loop(vector: Tensor, memory: State) -> Tensor:
    """The inverse Hessian estimate times `vector`. The newest pair comes first."""
    pairs = list(zip(memory["moves"].unbind(2), memory["changes"].unbind(2), strict=True))
    weights = []
    for move, change in pairs:
        weights.append(dot(move, vector))
        vector = torch.addcmul(vector, weights[-1], change, value=-1)
    vector = memory["gamma"] * vector
    for (move, change), weight in zip(reversed(pairs), reversed(weights), strict=True):
        vector = torch.addcmul(vector, weight - dot(change, vector), move)
    return vector


class RiemannianLBFGS(SphereOptimizer):
    """L-BFGS for any smooth loss on geoopt spheres and their products (Qi-Cui Algorithm 1).

    The closure returns a scalar, or a loss of shape `(N,)` for parameters `(N, ..., n)`: then the rows are
    independent problems, each with its own history, step and stop. It may call `backward()` or leave that
    to the optimizer.

    Args:
        params: `geoopt.ManifoldParameter`s on spheres. Each moves by its manifold's retraction.
        lr: the first trial step is `lr * p`. The paper's α = 1 in (30) is `lr=2`.
        max_iter: trial points in one `step`.
        tol: a problem stops when its Riemannian gradient is no longer than this. By default
            `eps^(2/3)` times the length of its first Euclidean gradient.
        history_size: pairs kept for the two-loop recursion.
        armijo, shrink: η and β of the backtracking search (32).
        c_lower, c_upper: C_L and C_U of the safeguards (27) and (28).
        blockwise: test the safeguards on each sphere alone, as the paper does, instead of on the whole
            direction. Convergence needs only the latter, which rejects fewer good directions.
    """

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        max_iter: int = 20,
        tol: float | None = None,
        history_size: int = 5,
        armijo: float = 1e-3,
        shrink: float = 0.5,
        c_lower: float = 1e-16,
        c_upper: float = 1e16,
        blockwise: bool = False,
    ) -> None:
        search = {"lr": lr, "max_iter": max_iter, "tol": tol, "armijo": armijo, "shrink": shrink}
        safeguards = {"c_lower": c_lower, "c_upper": c_upper, "blockwise": blockwise}
        super().__init__(params, search | safeguards | {"history_size": history_size})

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_count(group["history_size"], "history_size")
        if not 0 < group["c_lower"] <= 1 <= group["c_upper"]:
            raise ValueError("The safeguards need 0 < c_lower <= 1 <= c_upper.")

    def _solver(self, objective: ClosureObjective, options: dict[str, Any]) -> LBFGS:
        names = ("lr", "armijo", "shrink", "history_size", "c_lower", "c_upper", "blockwise")
        return LBFGS(self._spheres(objective), **{name: options[name] for name in names})
