"""Riemannian L-BFGS: Algorithm 1 of Qi and Cui (2025). Numbers in brackets are their equations.

1. After each accepted step, store the move and the change of gradient, and drop the oldest such pair.
2. The two-loop recursion applies the inverse Hessian that those pairs estimate to the negative gradient.
3. If that direction fails the safeguards (27) and (28), take the gradient's instead, (29).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbiq._checks import require_count
from torchbiq._ranks import ProcessGroup
from torchbiq._tuning import tuning
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import Scalar, add_, dot, history_of, is_never, norm, scaled, vectors_of, where
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.line_search import LineSearch, LineSearchState, covector, unit_step
from torchbiq.optim.loop import Objective
from torchbiq.optim.state import State


class LBFGSState(LineSearchState, total=False):
    moves: Tensor  # (P, S, history_size, d), the newest first
    changes: Tensor  # of the gradient over each move
    gamma: Tensor  # the scale of the initial inverse Hessian


@dataclass
class LBFGS(LineSearch):
    """The functional core of `RiemannianLBFGS`."""

    history_size: int = 8
    c_lower: float = 1e-16
    c_upper: float = 1e16
    blockwise: bool = False

    def begin(self, objective: Objective, state: State) -> LBFGSState:
        point = state["point"]
        empty = point.new_zeros(*point.shape[:2], self.history_size, point.shape[2])
        gamma = unit_step(state["residual"])
        memory: LBFGSState = {"moves": empty, "changes": empty, "gamma": gamma}
        return memory | self._along(-gamma * state["gradient"], gamma)

    def resume(self, objective: Objective, state: LBFGSState) -> LBFGSState:
        return self._along(-state["gamma"] * state["gradient"], state["gamma"])

    def _along(self, direction: Tensor, like: Scalar) -> LBFGSState:
        """The entries that begin a line search along `direction`."""
        if isinstance(like, Tensor):
            whole = torch.full_like(like, self.lr)
        else:
            whole = type(like)(self.lr)
        return {"direction": direction, "length": self.capped(whole, direction)}

    def _pairs(self, state: LBFGSState, trial: State, step: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The moves and the changes of the gradient, at the new point. The first are this step's."""
        moves = vectors_of(state["moves"])[:-1]
        changes = vectors_of(state["changes"])[:-1]
        if self.space.has_euclidean_metric:  # plain differences, as in the paper
            move = trial["point"] - state["point"]
            change = trial["gradient"] - state["gradient"]
            return [move, *moves], [change, *changes]
        path = (state["point"], step, trial["point"])
        carried = self.each(self.space.transport, path, [step, *moves, state["gradient"], *changes])
        count = self.history_size
        change = trial["gradient"] - carried[count]
        return list(carried[:count]), [change, *carried[count + 1 :]]

    def update_direction(self, state: LBFGSState, trial: State, step: Tensor) -> LBFGSState:
        moves, changes = self._pairs(state, trial, step)
        covectors = self.each(self.space.apply_metric, [trial["point"]], moves + changes)
        on_moves = list(covectors[: len(moves)])
        on_changes = list(covectors[len(moves) :])

        curvature = dot(on_moves[0], changes[0])
        move_length = dot(on_moves[0], moves[0]) ** 0.5
        change_squared = dot(on_changes[0], changes[0])
        convex = curvature > tuning.LEAST_PAIR_COSINE * move_length * change_squared**0.5
        # A pair is stored over √(s·y), which folds ρ in. One with no positive curvature is stored as zeros.
        weight = where(convex, curvature**-0.5, 0)
        for vectors, covectors in ((moves, on_moves), (changes, on_changes)):
            vectors[0] = scaled(weight, vectors[0])
            covectors[0] = vectors[0] if self.space.has_euclidean_metric else scaled(weight, covectors[0])
        gamma = where(convex, curvature / change_squared, tuning.GAMMA_GROWTH * state["gamma"])

        gradient = trial["gradient"]
        pairs = list(zip(moves, changes, on_moves, on_changes, strict=True))
        direction = _two_loop(-gradient, gamma, pairs)
        direction = self.space.project(trial["point"], direction)
        unsafe = ~self._safe(direction, trial, gamma)
        if not is_never(unsafe):
            direction = where(unsafe, scaled(-gamma, gradient), direction)  # (29)
        memory: LBFGSState = {"moves": history_of(moves), "changes": history_of(changes), "gamma": gamma}
        return memory | self._along(direction, gamma)

    def _safe(self, direction: Tensor, trial: State, gamma: Scalar) -> Scalar:
        """Conditions (27) and (28), on `direction / gamma` so that the unit of the loss drops out."""
        gradient = trial["gradient"]
        slope = covector(trial)
        if not self.blockwise:
            descends = dot(direction, slope) / gamma <= -self.c_lower * trial["residual"] ** 2
            length = trial["residual"] if self.space.has_euclidean_metric else norm(gradient)
            return descends & (norm(direction) / gamma <= self.c_upper * length)
        inner = self.space.dot
        direction = scaled(1 / gamma, direction)
        descends = inner(direction, slope) <= -self.c_lower * inner(gradient, slope)
        bounded = inner(direction, direction) <= self.c_upper**2 * inner(gradient, gradient)
        safe = (descends & bounded).all(-1)
        if safe.ndim == 0:
            return np.bool_(safe.item())
        return safe[..., None]


def _two_loop(vector: Tensor, gamma: Scalar, pairs: list[tuple[Tensor, Tensor, Tensor, Tensor]]) -> Tensor:
    """The inverse Hessian estimate times `vector`. A pair is a move, a change and their covectors, the newest first."""
    weights = []
    for _, change, on_move, _ in pairs:
        weights.append(dot(on_move, vector))
        vector = add_(vector, -weights[-1], change)
    vector = scaled(gamma, vector)
    for (move, _, _, on_change), weight in zip(reversed(pairs), reversed(weights), strict=True):
        vector = add_(vector, weight - dot(on_change, vector), move)
    return vector


class RiemannianLBFGS(BatchedOptimizer):
    """L-BFGS for any smooth loss on plain parameters, geoopt manifolds or both (Qi-Cui Algorithm 1).

    The closure returns a scalar, or a loss of shape `(N,)` for parameters `(N, ..., n)`: then the rows are
    independent problems, each with its own history, step and stop. It may call `backward()` or leave that
    to the optimizer.

    Args:
        params: real or complex. A `geoopt.ManifoldParameter` moves by its manifold's metric and retraction.
        lr: the first trial step is `lr * p`. The paper's α = 1 in (30) is `lr=2`.
        max_iter: trial points in one `step`.
        tol: a problem stops when its Riemannian gradient is no longer than this. By default, when it is
            near what rounding leaves at that point, which can hide a slope if curvatures differ by nearly 1/eps.
        history_size: pairs kept for the two-loop recursion.
        armijo, shrink: η and β of the backtracking search (32).
        c_lower, c_upper: C_L and C_U of the safeguards (27) and (28).
        blockwise: test the safeguards on each sphere alone, as the paper does, instead of on the whole
            direction. Convergence needs only the latter, which rejects fewer good directions.
        group: ranks that share the problem, as under DDP. Losses and gradients are averaged over them.

    Example:
        >>> import geoopt
        >>> M = torch.diag(torch.tensor([1.0, 2.0]))
        >>> x = geoopt.ManifoldParameter(torch.tensor([0.6, 0.8]), manifold=tb.manifolds.Sphere())
        >>> _ = tb.optim.RiemannianLBFGS([x]).step(lambda: x @ M @ x)
        >>> round((x @ M @ x).item(), 4)  # the smallest eigenvalue of M
        1.0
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
        *,
        group: ProcessGroup = None,
    ) -> None:
        search = {"lr": lr, "max_iter": max_iter, "tol": tol, "armijo": armijo, "shrink": shrink}
        safeguards = {"c_lower": c_lower, "c_upper": c_upper, "blockwise": blockwise}
        super().__init__(params, search | safeguards | {"history_size": history_size}, group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_count(group["history_size"], "history_size")
        if not 0 < group["c_lower"] <= 1 <= group["c_upper"]:
            raise ValueError("The safeguards need 0 < c_lower <= 1 <= c_upper.")

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> LBFGS:
        names = ("lr", "armijo", "shrink", "history_size", "c_lower", "c_upper", "blockwise")
        return LBFGS(space, stall_on_tiny_step=True, **{name: options[name] for name in names})
