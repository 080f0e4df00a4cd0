"""A user's `cost(*points, *args)`, seen as an objective. The rows that it leaves out are left out of `args` too."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchbiq._precision import Precision
from torchbiq._torch_compat import gradients_of, pytree
from torchbiq.optim.array_ops import Array, dot
from torchbiq.optim.closure import batch_of, require_real_loss, values_of
from torchbiq.optim.gradient_graph import GradientGraph
from torchbiq.optim.layout import Layout, leads_with
from torchbiq.optim.rows import GuardedObjective, LinearMap, Preconditioner, RowObjective

# A row's value may change this much with the size of the batch, whose kernels round differently.
_OF_ITS_TERMS = 1e-2  # as in half precision
_ROUNDINGS = 1000  # of terms that have cancelled, whose size is not known


def _detached(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor.detach()


def _tensors_in(args: tuple[Any, ...]) -> list[Tensor]:
    """Those that can hold rows."""
    return [leaf for leaf in pytree.tree_leaves(args) if isinstance(leaf, Tensor) and leaf.ndim > 0]


def rows_of(args: tuple[Any, ...], places: Tensor, old_batch: Sequence[int], batch: Sequence[int]) -> tuple[Any, ...]:
    """`args` with the rows at these `places` of the flattened `old_batch`, as a new `batch`."""

    def selected(tensor: Tensor) -> Tensor:
        if tensor.ndim == 0:
            return tensor
        rows = tensor.flatten(0, len(old_batch) - 1).index_select(0, places.to(tensor.device))
        return rows if len(batch) == 1 else rows.unflatten(0, batch)

    return cast(tuple[Any, ...], pytree.tree_map_only(Tensor, selected, args))


class CostObjective(GuardedObjective):
    """The cost runs under the caller's `precision`. Nothing that is computed here has a gradient in `args`."""

    def __init__(
        self,
        cost: Callable[..., Tensor],
        starts: Sequence[Tensor],
        args: tuple[Any, ...],
        precision: Precision,
        preconditioner: Preconditioner | None,
        as_tuple: bool,
    ) -> None:
        self.cost = cost
        self.precision = precision
        self.preconditioner = preconditioner
        self.has_preconditioner = preconditioner is not None
        self.all_args = pytree.tree_map_only(Tensor, _detached, args)
        self.places: Tensor | None = None  # of its rows, if they are not all

        leaves = [start.clone().requires_grad_() for start in starts]
        loss = self.loss(leaves, self.all_args)
        self.batch = self.whole_batch = batch_of(loss, leaves, "cost")
        self.layout = Layout(leaves, self.batch, as_tuple)
        self.start = self.safe_point = self.layout.join(starts, self.batch.numel(), like=starts[0])
        self.at_start = self._interpret(loss, leaves, self.start, first=True)
        self.skips_other_rows = bool(self.batch) and bool(_tensors_in(args))
        if self.skips_other_rows:
            self._require_rows_in_args(*self.at_start)

    @functools.cached_property
    def args(self) -> tuple[Any, ...]:
        if self.places is None:
            return cast(tuple[Any, ...], self.all_args)
        return rows_of(self.all_args, self.places, self.whole_batch, self.batch)

    def loss(self, points: Sequence[Tensor], args: tuple[Any, ...]) -> Tensor:
        """The cost, with its graph."""
        torch.clear_autocast_cache()  # it would keep a cast of every point
        with torch.enable_grad():
            return require_real_loss(self.precision.restored(lambda: self.cost(*points, *args)), points[0], "cost")

    def leaves_at(self, point: Array) -> list[Tensor]:
        return [part.contiguous().detach().requires_grad_() for part in self.layout.split(point, self.batch)]

    def _interpret(self, loss: Tensor, leaves: list[Tensor], point: Array, first: bool = False) -> tuple[Array, Array]:
        if loss.numel() != point.shape[1]:
            raise ValueError(f"The cost returned shape {tuple(loss.shape)} for a batch of {tuple(self.batch)}.")
        gradients: Sequence[Tensor | None] = [None] * len(leaves)
        if loss.requires_grad:
            gradients = gradients_of(loss, tuple(leaves), torch.ones_like(loss))
        if all(gradient is None for gradient in gradients) and (first or loss.isfinite().all()):
            raise ValueError("The cost has no gradient in its point. Was that detached, or taken through NumPy?")
        filled = [torch.zeros_like(x) if g is None else g for x, g in zip(leaves, gradients, strict=True)]
        return values_of(loss, self.start, point), self.layout.join(filled, point.shape[1], like=point)

    def _evaluate(self, point: Array) -> tuple[Array, Array]:
        leaves = self.leaves_at(point)
        return self._interpret(self.loss(leaves, self.args), leaves, point)

    def hessian(self, point: Tensor) -> LinearMap:
        leaves = self.leaves_at(point)
        return GradientGraph(self.loss(leaves, self.args), leaves, self.layout, self.batch).times

    def _call_preconditioner(self, point: object, vector: object) -> object:
        return self.precision.restored(lambda: cast(Preconditioner, self.preconditioner)(point, vector, *self.args))

    def _narrowed(self, places: Tensor) -> Self:
        vars(self).pop("args", None)  # so that the ever smaller copies do not pile up
        some = copy.copy(self)
        some.places = places if self.places is None else self.places[places]
        some.batch = torch.Size([len(places), *[1] * (len(self.whole_batch) - 1)])  # the cost counts on its axes
        some.safe_point = self.safe_point.index_select(1, places)
        return some

    def of_rows(self, places: Tensor, point: Tensor) -> RowObjective:
        return self._narrowed(places) if self.skips_other_rows else super().of_rows(places, point)

    def _require_rows_in_args(self, values: Tensor, gradients: Tensor) -> None:
        """Try the last rows alone, so that a mistake shows now, and never as a wrong answer."""
        for tensor in _tensors_in(self.all_args):
            if not leads_with(tensor, self.batch):
                raise ValueError(
                    f"A tensor in args has shape {tuple(tensor.shape)}, and does not lead with the batch "
                    f"{tuple(self.batch)}. Let the cost close over data that all rows share."
                )
        rows = self.batch.numel()
        if rows < 2:
            return
        places = torch.arange(max(1, rows - 2), rows, device=values.device)
        some = self._narrowed(places)
        point = some.safe_point
        advice = (
            "With args, stopped rows are left out, so all data that differ by row must be tensors among args, and the "
            "rows must not depend on each other. Does it close over such data? Pass them in args, or pass no args."
        )
        name = "cost"
        try:
            alone, gradient = some._evaluate(point)
            if self.has_preconditioner:
                name = "preconditioner"
                some.precondition(point, gradient.nan_to_num(0, 0, 0))
        except (RuntimeError, ValueError, IndexError) as error:
            if name == "preconditioner":
                self.precondition(self.start, gradients.nan_to_num(0, 0, 0))  # raises if the rows are not the cause
            raise ValueError(f"The {name} fails on {len(places)} of the {rows} rows. {advice}") from error
        terms = alone.abs() + dot(gradient.abs(), point.abs())
        slack = _OF_ITS_TERMS * terms + _ROUNDINGS * torch.finfo(point.dtype).eps
        if ((alone - values[:, places]).abs() > slack).any():
            raise ValueError(f"The cost gives other values for {len(places)} rows than among all {rows}. {advice}")
