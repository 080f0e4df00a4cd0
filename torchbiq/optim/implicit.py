"""Gradients through a minimum, by the implicit function theorem.

Where the Riemannian gradient g(x, θ) vanishes, `dx = -H⁻¹ ∂g/∂θ dθ`. So the backward pass solves with the Hessian H,
and hands the solution to the graph of the gradient, which leads on to θ. The value's gradient is the cost's at a fixed
x. Both graphs are made at once, since what the cost closes over may have been rebound before the backward pass.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbiq._precision import Precision
from torchbiq.geometry import Space, norm
from torchbiq.optim.array_ops import Array, as_array, as_tensor, dot, in_kind_of, on_tensors, suits_numpy
from torchbiq.optim.cost import CostObjective, rows_of
from torchbiq.optim.failures import result_or_none
from torchbiq.optim.gradient_graph import GradientGraph
from torchbiq.optim.line_search import preconditioner_of
from torchbiq.optim.loop import Status
from torchbiq.optim.second_order import Model, negative_curvature, riemannian_hessian, truncated_cg
from torchbiq.optim.state import State, map_state
from torchbiq.optim.units import InUnit

# Powers of ε, times the gradient that comes in.
_SOLVED_POWER = 2 / 3  # the residual that is its rounding, and may lie along a symmetry
_GAUGE_POWER = 1 / 2  # the part along a Grassmannian's frames that shows a true dependence
_SINGULAR_MARGIN = 4  # a solution whose own curvature is within this many of the least has grown along a flat direction
_MOST_NAMED_ROWS = 20

_UNCONVERGED = "has not converged"
_SADDLE = 'is at a saddle, which method="trust-regions" would leave'
_NO_HESSIAN = "has a second derivative that is not finite, as `eigh` has at repeated eigenvalues"
_NOT_ISOLATED = "has no isolated minimum within its tolerance, and the outer loss depends on which minimiser was found"


def _subject(rows: Tensor) -> str:
    """Names those of a mask over the batch."""
    if rows.ndim == 0:
        return "The problem"
    indices = rows.nonzero().tolist()
    named = [index[0] if rows.ndim == 1 else tuple(index) for index in indices[:_MOST_NAMED_ROWS]]
    more = f" and {len(indices) - len(named)} more" if len(indices) > len(named) else ""
    return f"Each of the rows {named}{more}"


def _warn(faults: dict[str, Tensor], batch: Sequence[int]) -> None:
    """Name each row under its first fault."""
    sentences = []
    is_named = torch.zeros_like(next(iter(faults.values())))
    for fault, rows in faults.items():
        own = rows & ~is_named
        is_named |= own
        if own.any():
            sentences.append(f"{_subject(own.reshape(batch))} {fault}.")
    if sentences:
        outcome = "those rows pass back 0" if batch else "it passes back 0"
        message = f"minimize: {' '.join(sentences)} No gradient exists there, so {outcome}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class _Sensitivity:
    """How the minima of a `state` move with the data. `args` are the caller's own, with their graphs."""

    def __init__(self, objective: CostObjective, space: Space, state: State, args: tuple[Any, ...]) -> None:
        self.objective = objective
        self.space = space
        self.state = state
        self.args = args
        self.is_converged = state["status"] == Status.CONVERGED
        self.is_finite = state["status"] != Status.NON_FINITE
        self.has_hessian = self.is_finite
        self.graph: GradientGraph | None = None
        self.failure: RuntimeError | None = None  # of the second derivative, which only x needs

    def _call(self, usable: Tensor, with_leaves: bool) -> tuple[Tensor, list[Tensor]]:
        """The cost and its points. A `usable` row stands in for each other, since 0 times NaN would reach all data."""
        point = self.state["point"]
        args = self.args
        if self.objective.batch and not usable.all() and usable.any():
            own = torch.arange(usable.numel(), device=usable.device)
            places = torch.where(usable.flatten(), own, own[usable.flatten()][0])
            point = point.index_select(1, places)
            if self.objective.skips_other_rows:
                with torch.enable_grad():
                    args = rows_of(args, places, self.objective.batch, self.objective.batch)

        def at(point: Tensor) -> tuple[Tensor, list[Tensor]]:
            leaves = [leaf.requires_grad_(with_leaves) for leaf in self.objective.leaves_at(point.clone())]
            return self.objective.loss(leaves, args), leaves

        return result_or_none(at, point) or at(self.objective.start)

    def live_value(self) -> Tensor:
        loss, _ = self._call(self.is_finite, with_leaves=False)
        return loss

    def _model_in(self, unit: Tensor, graph: GradientGraph) -> Model:
        ratio = self.state["unit"] / unit
        state: State = {
            "point": self.state["point"],
            "size": self.state["size"],
            "euclidean": self.state["euclidean"] * ratio,
            "residual": self.state["residual"] * ratio,
        }
        if suits_numpy(state["point"]):
            state = map_state(as_array, state)
        times = riemannian_hessian(self.space, state, on_tensors(lambda vector: graph.times(vector) / unit))
        return Model(self.space, state, times, preconditioner_of(InUnit(self.objective, unit), self.space))

    def _build_model(self) -> None:
        objective = self.objective
        graph = GradientGraph(*self._call(self.has_hessian, with_leaves=True), objective.layout, objective.batch)
        self.unit = torch.ones_like(self.state["unit"])
        self.model = self._model_in(self.unit, graph)
        if (self.state["unit"] != 1).any():  # that suits the gradient, which may be far smaller than the Hessian
            stiffness = as_tensor(self.model.times(self.model.random_tangent())).abs().amax(-1, keepdim=True)
            self.unit = torch.where(stiffness > 0, stiffness, self.state["unit"])
            self.model = self._model_in(self.unit, graph)
        self.least_curvature = self.model.least_curvature()
        self.graph = graph

    def live_gradients(self) -> Sequence[Tensor]:
        """The cost's gradients in x, or nothing if autograd cannot differentiate them."""
        try:
            self._build_model()
            has_hessian = self.has_hessian & as_tensor(self.least_curvature).isfinite()
            must_rebuild = not torch.equal(has_hessian, self.has_hessian)
            self.has_hessian = has_hessian
            if must_rebuild:
                self._build_model()
        except RuntimeError as error:
            self.graph = None
            self.failure = error
        return () if self.graph is None else self.graph.gradients

    def _in_kind(self, tensor: Tensor) -> Array:
        return in_kind_of(self.model.state["point"], tensor)

    @functools.cached_property
    def is_saddle(self) -> Tensor:
        if self.graph is None:
            return torch.zeros_like(self.is_converged)
        rows = self._in_kind(self.is_converged & self.has_hessian)
        _, is_saddle = negative_curvature(self.model, rows, self.least_curvature)
        return as_tensor(is_saddle)

    def through_value(self, incoming: Tensor) -> Tensor:
        is_asked = incoming.reshape(self.is_converged.shape) != 0
        _warn({_UNCONVERGED: is_asked & ~self.is_converged, _SADDLE: is_asked & self.is_saddle}, self.objective.batch)
        return incoming.where((self.is_converged & ~self.is_saddle).reshape(incoming.shape), 0)

    def _solved(self, covector: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """`-H⁻¹` times it, and the `rows` for which that exists."""
        model = self.model
        covector = self._in_kind(covector)
        gradient = self.space.egrad2rgrad(model.state["point"], covector)
        rounding = torch.finfo(self.state["point"].dtype).eps ** _SOLVED_POWER * dot(covector, covector) ** 0.5
        rounding = rounding * dot(model.random_tangent(), model.random_tangent()) ** 0.5

        # The Hessian is known no better than the least curvature, and solving further would diverge along a symmetry.
        def tolerance(step_length: Array) -> Array:
            return rounding + self.least_curvature * step_length

        found = truncated_cg(model, gradient, self._in_kind(rows), tolerance, least_curvature=self.least_curvature)
        on_step = model.covector(found.step)
        is_stiff = dot(on_step, found.image) >= _SINGULAR_MARGIN * self.least_curvature * dot(on_step, found.step)
        return as_tensor(found.step), as_tensor(found.is_solved & is_stiff)

    def through_point(self, incoming: Sequence[Tensor]) -> list[Tensor]:
        if self.graph is None:
            raise NotImplementedError(
                f"The gradient of result.x needs the cost's second derivative, which autograd cannot give: "
                f"{self.failure} Rewrite that operation. The gradient of result.value does not need it."
            ) from self.failure
        layout = self.objective.layout
        point = self.state["point"]
        covector = layout.join(incoming, point.shape[1], like=point)
        size = covector.abs().amax(-1, keepdim=True)
        is_asked = size != 0
        covector = (covector / size).nan_to_num(0)

        gauge = norm(self.space.gauge_part(point, covector))
        is_invariant = gauge <= torch.finfo(point.dtype).eps ** _GAUGE_POWER * norm(covector)
        rows = is_asked & self.is_converged & self.has_hessian & ~self.is_saddle & is_invariant
        step, exists = self._solved(covector, rows)
        faults = {
            _UNCONVERGED: ~self.is_converged,
            _NO_HESSIAN: ~self.has_hessian,
            _SADDLE: self.is_saddle,
            _NOT_ISOLATED: ~exists,
        }
        _warn({fault: is_asked & own for fault, own in faults.items()}, self.objective.batch)
        # A size that has overflowed is passed on, since a loss scaler must see it.
        return layout.split(torch.where(exists, step * (size / self.unit), 0), self.objective.batch)


def _backward(work: Callable[[], Any]) -> Any:
    if torch.is_grad_enabled():
        raise NotImplementedError("minimize has first derivatives only, so create_graph=True cannot pass through it.")
    with np.errstate(all="ignore"):
        return Precision().in_full(work)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sensitivity: _Sensitivity, value: Tensor, live: Tensor) -> Tensor:
        ctx.sensitivity = sensitivity
        ctx.live_shape = live.shape
        return value.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _backward(lambda: ctx.sensitivity.through_value(incoming)).reshape(ctx.live_shape)


class _Point(torch.autograd.Function):
    """`live` are the cost's gradients. Where it has no second derivative its value stands in, and `backward` raises."""

    @staticmethod
    def forward(ctx: Any, sensitivity: _Sensitivity, *live: Tensor) -> tuple[Tensor, ...]:
        ctx.sensitivity = sensitivity
        parts = sensitivity.objective.layout.split(sensitivity.state["point"], sensitivity.objective.batch)
        return tuple(part.clone(memory_format=torch.contiguous_format) for part in parts)

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_backward(lambda: ctx.sensitivity.through_point(incoming))


def with_gradients(
    objective: CostObjective, space: Space, state: State, args: tuple[Any, ...], value: Tensor
) -> tuple[Sequence[Tensor], Tensor] | None:
    """The points and the `value` of a `state`, tied to all that the cost depends on. None if that needs no gradient."""
    sensitivity = _Sensitivity(objective, space, state, args)
    with torch.no_grad(), np.errstate(all="ignore"):
        live_value = sensitivity.live_value()
        if not live_value.requires_grad:
            return None
        live_gradients = sensitivity.live_gradients() or [live_value]
    points = _Point.apply(sensitivity, *live_gradients)  # type: ignore[no-untyped-call]
    return points, _Value.apply(sensitivity, value, live_value)  # type: ignore[no-untyped-call]
