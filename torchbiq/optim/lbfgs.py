"""Riemannian L-BFGS: Algorithm 1 of Qi and Cui (2025). Numbers in brackets are their equations.

1. After each accepted step, store the move and the change of gradient in place of the oldest such pair. Both are plain
   differences, as in the paper, unless the metric varies so much that they must be transported.
2. Apply the inverse Hessian that those pairs estimate to the negative gradient, and project the result.
3. If that direction fails the safeguards (27) and (28), take the gradient's instead, (29).

`LBFGS` is that algorithm, and the searches use it. The optimizer's default, `AdaptiveLBFGS`, also fits the length of
each step, and in flat space `DiagonalLBFGS` learns the scale of each coordinate.
"""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_count
from torchbiq._ranks import ProcessGroup
from torchbiq._tuning import tuning
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import (
    Array,
    add_,
    clamp,
    copy,
    dot,
    eps_of,
    full_like,
    is_always,
    is_never,
    is_positive,
    largest,
    norm,
    quotient,
    spread,
    subtract,
    where,
)
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.history import History, Initial, Pair
from torchbiq.optim.line_search import (
    LineSearch,
    LineSearchState,
    Precondition,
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
from torchbiq.optim.state import State, updated

LineSearchName = Literal["adaptive", "backtracking"]

HISTORY_SIZE = 5  # of the optimizers: more pairs save few iterations, and cost a batch more than that
_LEAST_RISE = 1e-7  # of a step's slope, over its first: float32 resolves no less, so the pair shows no curvature
_STEEP_SLOPE = 0.9  # of a step's first slope: if more is left at its end, it fails Wolfe's curvature condition
_COSINE_BY_ROUNDING = 0.01  # under a linear loss, a smaller one between a move and its change is only rounding
_FAST_GROWTH = 4  # a step that is too long costs little where it is cut by interpolation
_EXTENSION = 2  # of the step after one that met no positive curvature, whose earlier pairs keep it short
_SPREAD_BY_CHANCE = 300  # of the learned diagonal: coupling alone gives this much, and scaling by it then harms


class LBFGSState(LineSearchState, total=False):
    # The `History`, and the slot of its oldest pair.
    moves: Tensor
    changes: Tensor
    inverse: Tensor
    slot: Tensor

    gamma: Tensor  # the scale of the initial inverse Hessian
    diagonal: Tensor  # (P, S, d): in `DiagonalLBFGS`, that scale for each coordinate
    multiple: Tensor  # of the caller's preconditioner, if there is one, that is the initial inverse Hessian


@dataclass
class LBFGS(LineSearch):
    """The functional core of `RiemannianLBFGS`."""

    history_size: int = 8
    c_lower: float = 1e-16
    c_upper: float = 1e16
    blockwise: bool = False
    takes_arrays = True
    growth = tuning.GAMMA_GROWTH  # of the initial matrix, after a step that met no positive curvature

    def begin(self, objective: Objective, state: State) -> LBFGSState:
        point = state["point"]
        slots = (*point.shape[:2], self.history_size)
        memory: LBFGSState = {
            "moves": point.new_zeros(*slots, point.shape[2]),
            "changes": point.new_zeros(*slots, point.shape[2]),
            "inverse": point.new_zeros(*slots, self.history_size),
            "slot": torch.zeros_like(state["value"], dtype=torch.long),
            "gamma": self._first_gamma(state),
        }
        return memory | self.resume(objective, updated(memory, state))

    def resume(self, objective: Objective, state: LBFGSState) -> LBFGSState:
        direction = -state["gamma"] * state["gradient"]
        entries: LBFGSState = {}
        if precondition := preconditioner_of(objective, self.space):
            image = preconditioned_gradient(state, precondition)
            as_long = (norm(direction) / norm(image)).nan_to_num(1, 1)
            entries["multiple"] = state.get("multiple", as_long)
            direction = -entries["multiple"] * image
        return entries | {"direction": direction, "length": self.capped(self.lr, direction)}

    def _first_gamma(self, state: State) -> Tensor:
        return self.first_multiple(state)

    def cut(self, step: Step) -> Array | float:
        return self.shrink

    def _next_length(self, state: LBFGSState, step: Step, is_flat: Array) -> Array | float:
        return self.lr

    def _newest_pair(self, state: LBFGSState, trial: State, step: Step) -> tuple[Pair, History]:
        """This step's pair, and the earlier ones, all at the trial."""
        point = trial["point"]
        moves = state["moves"]
        changes = state["changes"]
        inverse = state["inverse"]
        if self.space.needs_transport:
            path = (state["point"], step.vector, point)
            carried = on_stack(self.space.transport, path, [step.vector, state["gradient"], moves, changes])
            move, old_gradient, moves, changes = carried
            inverse = copy(inverse)  # a rejected run keeps the old
        else:
            move = point - state["point"]
            old_gradient = state["gradient"]
        change = trial["gradient"] - old_gradient
        if self.space.has_euclidean_metric:
            return Pair(move, change, move, change), History(moves, changes, changes, inverse)
        on_move, on_change, on_changes = on_stack(self.space.apply_metric, [point], [move, change, changes])
        return Pair(move, change, on_move, on_change), History(moves, changes, on_changes, inverse)

    def _initial(self, state: LBFGSState, trial: State, newest: Pair, is_flat: Array, memory: LBFGSState) -> Initial:
        """The initial inverse Hessian. What it learns from the `newest` pair goes into `memory`."""
        return lambda vector, _: memory["gamma"] * vector

    def _preconditioned(
        self, precondition: Precondition, state: LBFGSState, point: Array, newest: Pair, memory: LBFGSState
    ) -> Initial:
        """The initial inverse Hessian is the multiple of the preconditioner that fits the `newest` pair."""
        fitted = dot(newest.on_change, precondition(point, newest.change)) ** -1
        memory["multiple"] = where(is_positive(fitted), fitted, self.growth * state["multiple"])

        def initial(vector: Array, on_vector: Array) -> Array:
            image = memory["multiple"] * precondition(point, vector)
            return where(is_positive(dot(on_vector, image)), image, memory["gamma"] * vector)

        return initial

    def update_direction(self, state: LBFGSState, trial: State, step: Step) -> LBFGSState:
        newest, history = self._newest_pair(state, trial, step)
        curvature = dot(newest.move, newest.on_change)
        is_flat = add_(curvature, _LEAST_RISE, step.slope) <= 0
        # A rejected trial is flat too. It empties the oldest slot, which the next accepted one would overwrite anyway.
        has_flat = not is_never(is_flat)
        weight = curvature**-0.5
        newest = newest.scaled(where(is_flat, 0, weight) if has_flat else weight)
        history.store(state["slot"], newest)

        gamma = dot(newest.change, newest.on_change) ** -1
        if has_flat:
            gamma = where(is_flat, self.growth * state["gamma"], gamma)
        memory: LBFGSState = {
            "moves": history.moves,
            "changes": history.changes,
            "inverse": history.inverse,
            "slot": (state["slot"] + 1) % self.history_size,
            "gamma": gamma,
        }
        if step.precondition is None:
            initial = self._initial(state, trial, newest, is_flat, memory)
        else:
            initial = self._preconditioned(step.precondition, state, trial["point"], newest, memory)
        ascent = history.times(trial["gradient"], covector(trial), initial)
        direction = -self._safeguarded(self.space.project(trial["point"], ascent), trial, gamma)
        length = self.capped(self._next_length(state, step, is_flat), direction)
        return memory | {"direction": direction, "length": length}

    def _safeguarded(self, ascent: Array, trial: State, gamma: Array) -> Array:
        """(27) to (29), with `gamma` times the gradient for the gradient, so that the unit of the loss drops out."""
        inner = self.space.dot if self.blockwise else dot
        slope = inner(ascent, covector(trial))
        eps = eps_of(slope)
        if not self.blockwise and self.c_lower <= eps and self.c_upper >= 1 / eps:  # such bounds ask only for descent
            descends = slope > 0
            return ascent if is_always(descends) else where(descends, ascent, gamma * trial["gradient"])
        plain = gamma * trial["gradient"]
        descends = slope >= self.c_lower * inner(plain, covector(trial))
        is_bounded = inner(ascent, ascent) ** 0.5 <= self.c_upper * inner(plain, plain) ** 0.5
        return where(largest(~(descends & is_bounded)), plain, ascent)


class AdaptiveLBFGS(LBFGS):
    """A rejected step is cut by interpolation, and one that was too short makes the next longer."""

    growth = _FAST_GROWTH

    def cut(self, step: Step) -> Array | float:
        return LineSearch.cut(self, step)

    def _initial(self, state: LBFGSState, trial: State, newest: Pair, is_flat: Array, memory: LBFGSState) -> Initial:
        if not self.space.needs_transport:
            return super()._initial(state, trial, newest, is_flat, memory)
        cosine = where(is_flat, _COSINE_BY_ROUNDING, (memory["gamma"] / dot(newest.move, newest.on_move)) ** 0.5)
        fits, multiple = fit_in_coordinates(state, trial, cosine)
        return lambda vector, on_vector: where(fits, multiple * on_vector, memory["gamma"] * vector)

    def _next_length(self, state: LBFGSState, step: Step, is_flat: Array) -> Array | float:
        whole = max(self.lr, 1.0)
        length = full_like(step.slope, self.lr)
        if self.lr < whole:
            # The short step has measured the curvature, so the whole quasi-Newton step can be trusted now.
            length = where(step.trial_slope < _STEEP_SLOPE * step.slope, whole, length)
        if is_never(is_flat):
            return length
        # Where the metric varies, the retraction may be what cut this step, and would cut the next as far.
        last = clamp(state["length"], high=whole) if self.space.needs_transport else whole
        return where(is_flat, _EXTENSION * last, length)


class DiagonalLBFGS(AdaptiveLBFGS):
    """For flat space, whose coordinates may each have a unit of their own, and which sets no bound on a step.

    The initial inverse Hessian is a diagonal, and each pair updates it (Gilbert and Lemaréchal, 1989).
    """

    def begin(self, objective: Objective, state: State) -> LBFGSState:
        memory = super().begin(objective, state)
        return memory | {"diagonal": memory["gamma"].expand_as(state["point"]).clone()}

    def _first_gamma(self, state: State) -> Tensor:
        return self.first_multiple(state, length=1)  # as Liu and Nocedal (1989) begin

    def lowest_point(self, step: Step) -> Array:
        """That of the cubic `slope t + b t² + a t³`, which has both values and both slopes."""
        excess = step.slope - step.change
        a = add_(step.trial_slope - step.slope, 2, excess)
        minus_b = a + excess
        return step.slope / (minus_b - subtract(minus_b * minus_b, 3 * a, step.slope) ** 0.5)

    def _initial(self, state: LBFGSState, trial: State, newest: Pair, is_flat: Array, memory: LBFGSState) -> Initial:
        gamma = memory["gamma"]
        diagonal = _updated_diagonal(state["diagonal"], newest, gamma)
        if not is_never(is_flat):
            diagonal = where(is_flat, self.growth * state["diagonal"], diagonal)
        memory["diagonal"] = diagonal
        is_badly_scaled = spread(diagonal) > _SPREAD_BY_CHANCE
        scales = gamma if is_never(is_badly_scaled) else where(is_badly_scaled, diagonal, gamma)
        return lambda vector, _: scales * vector


def _updated_diagonal(diagonal: Array, pair: Pair, gamma: Array) -> Array:
    eps = eps_of(diagonal)
    change_squares = pair.change * pair.change
    hessian = dot(diagonal, change_squares) / diagonal  # fitted to the new pair
    # The diagonal of its BFGS update. Rounding must not take an entry's whole share away.
    image = hessian * pair.move
    kept = subtract(hessian, quotient(1 - eps, dot(image, pair.move)) * image, image)
    diagonal = (abs(kept) + change_squares) ** -1
    diagonal = diagonal / dot(diagonal, change_squares)
    return clamp(diagonal, gamma * eps**2, gamma / eps**2)  # that of an idle coordinate drifts


def lbfgs_in(space: Space, line_search: LineSearchName = "adaptive", **options: Any) -> LBFGS:
    """The solver that suits a space."""
    if line_search == "backtracking":
        return LBFGS(space, **options)
    return (DiagonalLBFGS if type(space) is Space else AdaptiveLBFGS)(space, **options)


class RiemannianLBFGS(BatchedOptimizer):
    """L-BFGS for any smooth loss on plain parameters, geoopt manifolds or both (Qi-Cui Algorithm 1).

    The closure returns a scalar, or a loss of shape `(N,)` for parameters `(N, ..., n)`: then the rows are
    independent problems, each with its own history, step and stop. It may call `backward()` or leave that
    to the optimizer.

    Args:
        params: real or complex. A `geoopt.ManifoldParameter` moves by its manifold's metric and retraction.
        lr: the first trial step along a direction p is `lr * p`. The paper's α = 1 in (30) is `lr=2`.
        max_iter: trial points in one `step`.
        tol: a problem stops when its Riemannian gradient is no longer than this. By default, when it is
            near what rounding leaves at that point, and a few more calls of the closure find no lower one.
        history_size: how many pairs of a move and its change of gradient are kept.
        armijo, shrink: η and β of the search (32). The adaptive one may cut a step by more than β.
        c_lower, c_upper: C_L and C_U of the safeguards (27) and (28).
        blockwise: test the safeguards on each sphere alone, as the paper does, instead of on the whole
            direction. Convergence needs only the latter, which rejects fewer good directions.
        line_search: "backtracking" is the paper's, which only ever shortens a step. "adaptive" also lengthens it,
            and learns the scale of each plain coordinate. The default is the paper's if `blockwise` is set.
        preconditioner: `preconditioner(point, vector)` applies an approximate inverse Hessian to a tangent. With
            several parameters, the two and the result are tuples. Its scale does not matter.
        callback: `callback(progress)` follows each iteration, with a `Progress`. Returning True ends the step.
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
        history_size: int = HISTORY_SIZE,
        armijo: float = 1e-3,
        shrink: float = 0.5,
        c_lower: float = 1e-16,
        c_upper: float = 1e16,
        blockwise: bool = False,
        *,
        line_search: LineSearchName | None = None,
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
        group: ProcessGroup = None,
    ) -> None:
        if line_search is None:
            line_search = "backtracking" if blockwise else "adaptive"
        run = {"lr": lr, "max_iter": max_iter, "tol": tol, "history_size": history_size}
        search = {"armijo": armijo, "shrink": shrink, "line_search": line_search}
        safeguards = {"c_lower": c_lower, "c_upper": c_upper, "blockwise": blockwise}
        super().__init__(params, run | search | safeguards, group, preconditioner, callback)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.setdefault("line_search", "backtracking")  # a run that was stored without it goes on as it began

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_count(group["history_size"], "history_size")
        require_choice(group["line_search"], get_args(LineSearchName), "line_search")
        if not 0 < group["c_lower"] <= 1 <= group["c_upper"]:
            raise ValueError("The safeguards need 0 < c_lower <= 1 <= c_upper.")

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> LBFGS:
        names = ("lr", "armijo", "shrink", "history_size", "c_lower", "c_upper", "blockwise")
        return lbfgs_in(space, options["line_search"], **{name: options[name] for name in names})
