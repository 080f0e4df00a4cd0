"""Riemannian trust regions (Absil, Baker and Gallivan, 2007).

1. Truncated CG minimises the loss's second-order model within a radius.
2. The step is taken if it gains a part of what the model promised. The radius follows how well the two agree.
3. A run that has converged is searched for negative curvature, and goes on along it if that leads lower.
"""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchbiq._progress import NEVER, Deadline
from torchbiq._ranks import ProcessGroup
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import Array, as_tensor, clamp, dot, eps_of, full_like, norm, on_tensors, where
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.differences import derivative_along
from torchbiq.optim.failures import is_domain_error
from torchbiq.optim.line_search import covector, is_lost, preconditioner_of, state_in, value_change
from torchbiq.optim.loop import Objective, Solver, is_running, update_status
from torchbiq.optim.monitor import Callback
from torchbiq.optim.rows import LinearMap, Preconditioner, RowObjective
from torchbiq.optim.second_order import Model, negative_curvature, riemannian_hessian, truncated_cg
from torchbiq.optim.state import State, updated, where_state

# The gain over the model's promise, and what it does to the radius, as in Absil, Baker and Gallivan.
_ACCEPTABLE = 0.1
_POOR = 0.25
_GOOD = 0.75
_SHRINK = 0.25
_GROWTH = 2

_LOOSEST_SOLVE = 0.1  # the model's residual over the loss's; it is less for a short step, whose model is more exact
_WITHIN_TOLERANCE = 0.3  # of it: the model is not exact, so a step aims somewhat lower
_ESCAPE_TRIALS = 20  # each a quarter as long as the last


class TrustRegionState(State, total=False):
    length: Tensor  # the radius


class _EuclideanHessian:
    """Products by autograd. Differences of the gradient serve where it has no second derivative, or no finite one."""

    def __init__(self, objective: RowObjective, space: Space, point: Tensor) -> None:
        self.objective = objective
        self.space = space
        self.point = point
        self.by_autograd: LinearMap | None = None
        self.has_autograd = True

    def _exact(self, vector: Tensor) -> Tensor | None:
        try:
            if self.has_autograd:
                self.by_autograd = self.by_autograd or self.objective.hessian(self.point)
            if self.by_autograd is not None:
                return self.by_autograd(vector)
        except Exception as error:
            # An error that is the loss's own is raised again by the differences.
            if not (isinstance(error, RuntimeError) or is_domain_error(error)):
                raise
        self.has_autograd = False
        self.by_autograd = None
        return None

    @on_tensors
    def __call__(self, vector: Tensor) -> Tensor:
        image = self._exact(vector)
        if image is not None:
            has_failed = ~norm(image).isfinite() & (norm(vector) > 0)
            if not has_failed.any():
                return image
        self.by_autograd = None  # another call of the objective outdates its graph
        differences = derivative_along(self.space, lambda point: self.objective(point)[1], self.point, vector)
        return differences if image is None else torch.where(has_failed, differences, image)


@dataclass
class TrustRegions(Solver):
    """The functional core of `RiemannianTrustRegions`."""

    space: Space
    deadline: Deadline = NEVER
    takes_arrays = True

    def __post_init__(self) -> None:
        if self.space.moves_with_point:
            raise TypeError("Trust regions cannot learn a manifold's curvature. Use RiemannianLBFGS.")

    def tangent(self, point: Array, gradient: Array) -> Array:
        return self.space.egrad2rgrad(point, gradient)

    def state_at(self, point: Array, value: Array, euclidean: Array) -> State:
        return state_in(self.space, point, value, euclidean)

    def _first_radius(self, state: State) -> Tensor:
        if type(self.space) is Space:
            return norm(state["point"]).clamp_min(1)
        return full_like(state["value"], 1 if self.space.max_step == torch.inf else self.space.max_step / 2)

    def begin(self, objective: Objective, state: State) -> TrustRegionState:
        return {"length": self._first_radius(state)}

    def _model(self, objective: Objective, state: State, deadline: Deadline) -> Model:
        product = _EuclideanHessian(cast(RowObjective, objective), self.space, as_tensor(state["point"]))
        times = riemannian_hessian(self.space, state, product)
        return Model(self.space, state, times, preconditioner_of(objective, self.space), deadline)

    def step(self, objective: Objective, state: TrustRegionState) -> TrustRegionState:
        running = is_running(state)
        radius = state["length"]
        model = self._model(objective, state, self.deadline)
        extent = model.extent()
        # Solving further than the tolerance, or than the gradient's rounding, only amplifies that along a symmetry.
        into_metric = state["residual"] / norm(state["gradient"])
        rounding = eps_of(radius) * norm(state["euclidean"]) * into_metric
        enough = _WITHIN_TOLERANCE * state["tolerance"] + rounding

        def tolerance(step_length: Array) -> Array:
            wanted = clamp(step_length / extent * state["residual"], low=enough)
            return clamp(wanted, high=_LOOSEST_SOLVE * state["residual"])

        solution = truncated_cg(model, state["gradient"], running, tolerance, radius=radius)
        step = where(running, solution.step, 0)
        trial = self.evaluate(objective, self.space.retract(state["point"], step))

        slope = dot(covector(state), step)
        promise = slope + dot(model.covector(step), solution.image) / 2
        change = value_change(state, trial, slope, dot(covector(trial), step))
        agreement = where(promise < 0, change / promise, 0)
        accepted = running & (agreement > _ACCEPTABLE)

        length = model.length(step)
        grown = clamp(_GROWTH * length, low=radius)
        radius = where(agreement > _POOR, where(agreement > _GOOD, grown, radius), _SHRINK * length)
        changes = updated(state, where_state(accepted, trial, state))
        changes["length"] = where(running, clamp(radius, high=self.space.max_step), state["length"])

        # Newton's step would have lowered the residual, were that not rounding.
        is_drowned = solution.is_solved & (-promise <= state["noise"]) & ~(trial["residual"] < state["residual"])
        return update_status(state, changes, running, stalled=is_drowned | is_lost(self.space, state, step))

    def below_saddles(self, objective: Objective, state: State, runs: Tensor) -> tuple[State, Tensor] | None:
        if not runs.any():
            return None
        model = self._model(objective, state, NEVER)
        found, is_saddle = negative_curvature(model, runs, model.least_curvature())
        downhill = torch.where(dot(covector(state), found.direction) > 0, -found.direction, found.direction)
        to_beat = state["value"].minimum(state["reviewed"]) - state["noise"]
        lower: State | None = None
        has_lower = torch.zeros_like(runs)
        for count in range(_ESCAPE_TRIALS):
            length = self._first_radius(state) * _SHRINK**count
            promise = found.curvature * length**2 / 2
            searching = is_saddle & ~has_lower & (-promise > state["noise"])
            if not searching.any():
                break
            step = torch.where(searching, length * downhill, 0)
            trial = self.evaluate(objective, self.space.retract(state["point"], step))
            is_finite = (trial["value"] + trial["residual"]).isfinite()
            is_lower = searching & is_finite & (trial["value"] < to_beat + _ACCEPTABLE * promise)
            lower = where_state(is_lower, trial, lower or state)
            has_lower = has_lower | is_lower
        return None if lower is None else (lower, has_lower)


class RiemannianTrustRegions(BatchedOptimizer):
    """Trust regions for any smooth loss on plain parameters, geoopt manifolds or both. It does not end at a saddle.

    The closure is that of `RiemannianLBFGS`. Products with the Hessian come from autograd, or from differences of the
    gradient where autograd has no second derivative.

    Args:
        max_iter: trial points in one `step`. Each may take many products.
        params, tol, preconditioner, callback, group: as for `RiemannianLBFGS`.

    Example:
        >>> w = torch.zeros(1, requires_grad=True)  # a maximum
        >>> optimizer = tb.optim.RiemannianTrustRegions([w])
        >>> _ = optimizer.step(lambda: (w**2 - 4).square().sum())
        >>> bool(optimizer.converged), round(abs(w.item()), 4)
        (True, 2.0)
    """

    def __init__(
        self,
        params: Params,
        max_iter: int = 20,
        tol: float | None = None,
        *,
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
        group: ProcessGroup = None,
    ) -> None:
        super().__init__(params, {"max_iter": max_iter, "tol": tol}, group, preconditioner, callback)

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> TrustRegions:
        return TrustRegions(space)
