"""Derivative-free conjugate gradients for symmetric nonlinear equations (Zeng and Zhou, 2016).

With a symmetric Jacobian J, the gradient of `‖F‖²/2` is `J F`, which a difference of F along F estimates. So an
iteration estimates that gradient over a step t, makes a conjugate direction of it, and shrinks t until a step of t
along that direction lowers `‖F‖` enough. Numbers in brackets are the paper's equations.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_nonnegative
from torchbiq._ranks import ProcessGroup
from torchbiq.geometry import Space, dot, norm
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.cg import VARIANTS, Variant
from torchbiq.optim.closure import ClosureObjective, batch_of
from torchbiq.optim.loop import Objective, Solver, is_running, update_status
from torchbiq.optim.state import State, where_state

_STALL_DIVISOR = 16  # a difference step this far below the rounding of the point cannot change it


class RootState(State, total=False):
    length: Tensor  # the t to try next
    accepted: Tensor  # how many of the paper's iterations are done
    estimate: Tensor  # g of the last of them
    direction: Tensor  # and d


@dataclass
class RootCG(Solver):
    """The functional core of `EquationCG`. The objective gives `φ = ‖F‖²/2` and, for a gradient, `F`.

    An iteration here tries one t.
    """

    variant: str = "fletcher-reeves"
    sigma1: float = 1e-5
    sigma2: float = 1e-5
    shrink: float = 0.5  # r

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def begin(self, objective: Objective, state: State) -> RootState:
        zero = torch.zeros_like(state["point"])
        one = torch.ones_like(state["value"])
        return {"estimate": zero, "direction": zero, "length": one, "accepted": torch.zeros_like(one)}

    def step(self, objective: Objective, state: RootState) -> RootState:
        running = is_running(state)
        point = state["point"]
        t = state["length"]
        residual = torch.where(running, state["gradient"], 0)
        _, nearby = objective(point + t * residual)
        g = (nearby - residual) / t  # (2.3)
        direction = torch.where(running, self._direction(g, state["estimate"], state["direction"]), 0)
        trial = self.evaluate(objective, point + t * direction.nan_to_num(0, 0, 0))

        required = t * t * (self.sigma1 * dot(direction, direction) + self.sigma2 * dot(residual, residual))
        change = trial["value"] - state["value"]
        accepted = running & (change <= -required) & (trial["value"] < state["value"])
        if_accepted: RootState = {
            **trial,
            "estimate": g,
            "direction": direction,
            "length": torch.ones_like(t),
            "accepted": state["accepted"] + 1,
        }
        if_rejected = state | {"length": torch.where(running, t * self.shrink, t)}
        changes = where_state(accepted, if_accepted, if_rejected)

        is_tiny = t * state["residual"] <= torch.finfo(t.dtype).eps * norm(point) / _STALL_DIVISOR
        stalled = (~accepted & is_tiny) | (changes["length"] == 0)
        return update_status(state, changes, running, stalled)

    def _direction(self, g: Tensor, previous: Tensor, direction: Tensor) -> Tensor:
        """Either variant has `g·d = -‖g‖²`, and is `-g` at first, when `direction` is zero."""
        squared = dot(previous, previous)
        squared = squared.masked_fill(squared == 0, 1)
        other = g if self.variant == "fletcher-reeves" else g - previous  # with g, this is (2.4) and (2.5)
        return (dot(g, other) * direction - dot(g, direction) * other) / squared - g


class _ResidualObjective(ClosureObjective):
    """A closure that returns the equations' residual, with one entry for each unknown."""

    def _batch_shape(self) -> torch.Size:
        return batch_of(self.first.new_empty(self.first.shape[:-1]), self.params, "closure")

    def _call(self) -> Tensor:
        result = self._run()
        if not isinstance(result, Tensor):
            raise TypeError(f"The closure must return the residual as a tensor, not {type(result).__name__}.")
        return result.detach().clone()

    def _interpret(self, loss: Tensor, point: Tensor, first: bool = False) -> tuple[Tensor, Tensor]:
        if loss.numel() != self.start.numel():
            raise ValueError(
                f"The closure must return one residual for each of the {self.start.numel()} unknowns, "
                f"not shape {tuple(loss.shape)}."
            )
        residual = loss.reshape(self.start.shape).to(self.start)
        return residual[..., :1], residual

    def _mean_over_ranks(self, value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        residual = self.group.mean(gradient)
        return dot(residual, residual) / 2, residual


class EquationCG(BatchedOptimizer):
    """Solves `F(ω) = 0` where `F` has a symmetric Jacobian, with no derivatives (Zeng-Zhou's FR-CGM).

    The closure returns `F`: shape `(d,)` for one system, or `(N, d)` for `N` independent ones, where `d`
    counts a system's unknowns over all parameters in order. The method is not invariant to scale, so make
    the Jacobian of size about one.

    Args:
        params: plain tensors, with the `N` systems on the leading axis.
        max_iter: values of `t` tried in one `step`, at two closure calls each.
        tol: a system stops when `‖F‖` is no larger. By default, what an error of `eps^(2/3)` in ω leaves.
        variant: "fletcher-reeves", which is (2.3) to (2.5), or the three-term "polak-ribiere".
        sigma1, sigma2, shrink: σ₁, σ₂ and r of Procedure 3.
        group: ranks over which `F` is averaged.

    Example:
        >>> w = torch.zeros(1, dtype=torch.float64)
        >>> _ = tb.optim.EquationCG([w], max_iter=200).step(lambda: w - w.cos())
        >>> round(w.item(), 4)
        0.7391
    """

    _finds_roots = True
    _objective = _ResidualObjective

    def __init__(
        self,
        params: Params,
        max_iter: int = 20,
        tol: float | None = None,
        variant: Variant = "fletcher-reeves",
        sigma1: float = 1e-5,
        sigma2: float = 1e-5,
        shrink: float = 0.5,
        *,
        group: ProcessGroup = None,
    ) -> None:
        options = {"max_iter": max_iter, "tol": tol, "variant": variant}
        super().__init__(params, options | {"sigma1": sigma1, "sigma2": sigma2, "shrink": shrink}, group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_choice(group["variant"], VARIANTS, "variant")
        require_nonnegative(group["sigma1"], "sigma1")
        require_nonnegative(group["sigma2"], "sigma2")

    def _moving(self) -> list[Tensor]:
        if any(parameter.is_complex() for parameter in self._params()):
            raise TypeError("EquationCG takes real parameters.")
        return self._params()

    def _space(self, objective: ClosureObjective) -> Space:
        return Space()

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> RootCG:
        return RootCG(**{name: options[name] for name in ("variant", "sigma1", "sigma2", "shrink")})
