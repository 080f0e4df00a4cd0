"""A user's closure over parameters, seen as an objective of points."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from torchbiq._precision import Precision
from torchbiq._ranks import Group
from torchbiq._torch_compat import gradients_of
from torchbiq.optim.array_ops import Array, concatenate, copy, in_kind_of, norm, on_tensors
from torchbiq.optim.gradient_graph import GradientGraph, KeepingGraph
from torchbiq.optim.layout import Layout, leads_with
from torchbiq.optim.rows import GuardedObjective, LinearMap, Preconditioner

_SAME_GRADIENT_POWER = 1 / 2  # of ε: two passes of autograd differ only by the order of their sums


def require_one_kind(tensors: Sequence[Tensor], name: str = "Parameters") -> None:
    if not tensors:
        raise ValueError("No parameter requires a gradient, so there is nothing to optimize.")
    kinds = {(tensor.dtype.to_real(), tensor.device) for tensor in tensors}
    dtype, _ = next(iter(kinds))
    if len(kinds) > 1 or dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be all of single or all of double precision, on one device, not {kinds}.")


def require_real_loss(result: object, like: Tensor, source: str) -> Tensor:
    """What the `source` returned, as a tensor."""
    if isinstance(result, float):
        return like.real.new_tensor(result)
    if not isinstance(result, Tensor):
        raise TypeError(f"The {source} must return a real tensor, not {type(result).__name__}.")
    if result.is_complex():
        raise TypeError(f"The {source} must return a real tensor, not a complex one.")
    return result


def batch_of(loss: Tensor, params: Sequence[Tensor], source: str) -> torch.Size:
    """The shape of the batch that a loss shows."""
    for parameter in params:
        if leads_with(parameter, loss.shape):
            continue
        if loss.numel() == 1:  # a scalar that kept its axes, such as xᵀx
            return torch.Size()
        raise ValueError(
            f"The {source} returned shape {tuple(loss.shape)}, which does not match the rows of a "
            f"parameter of shape {tuple(parameter.shape)}. Return a scalar, or one result for each row."
        )
    return loss.shape


def values_of(loss: Tensor, start: Tensor, point: Array) -> Array:
    """A loss as the value of each row of `point`, in the precision of the `start`."""
    values = loss.detach()
    if values.dtype != start.dtype or values.device != start.device:
        values = values.to(start)
    values = in_kind_of(point, values).reshape(*point.shape[:2], 1)
    may_change = loss.is_leaf or loss._base is not None  # the closure's own buffer, or a view of a parameter
    return copy(values) if may_change else values


class ClosureObjective(GuardedObjective):
    """A closure over parameters, seen as a function of points `(1, S, d)` with a row for each problem.

    The closure runs under the caller's `precision`. With a `group`, its losses and gradients are the ranks' means.
    """

    def __init__(
        self,
        closure: Callable[[], Tensor],
        params: list[Tensor],
        precision: Precision,
        group: Group,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.preconditioner = preconditioner
        self.has_preconditioner = preconditioner is not None
        self.closure = closure
        self.params = params
        self.precision = precision
        self.group = group
        self.first = self._call()
        self.weights = torch.ones_like(self.first)
        self.batch = self._batch_shape()
        self.layout = Layout(params, self.batch)
        self.widths = self.layout.widths
        self.start = self.safe_point = self.layout.join(params, self.batch.numel(), like=params[0])
        group.require_same(self.start, "The parameters")
        first_evaluation = self._interpret(self.first, self.start, first=True)
        self.at_start = self._mean_over_ranks(*first_evaluation)

    def _batch_shape(self) -> torch.Size:
        return batch_of(self.first, self.params, "closure")

    def _run(self) -> object:
        torch.clear_autocast_cache()  # its casts of the parameters are of the last point
        with torch.enable_grad():
            return self.precision.restored(self.closure)

    def _call(self) -> Tensor:
        for parameter in self.params:
            parameter.grad = None
        return require_real_loss(self._run(), self.params[0], "closure")

    def _interpret(self, loss: Tensor, point: Array, first: bool = False) -> tuple[Array, Array]:
        """The value and the gradient, whether or not the closure called `backward()`."""
        gradients = [parameter.grad for parameter in self.params]
        if all(gradient is None for gradient in gradients):
            if loss.requires_grad:
                gradients = list(gradients_of(loss, tuple(self.params), self.weights))
            elif first or loss.isfinite().all():
                raise ValueError("The closure must call backward(), or return a loss that has a gradient.")
            if first and all(gradient is None for gradient in gradients):
                raise ValueError(
                    "The loss does not depend on any of the optimizer's parameters. Was one copied or detached?"
                )
        filled = [torch.zeros_like(p) if g is None else g for p, g in zip(self.params, gradients, strict=True)]
        return values_of(loss, self.start, point), self.layout.join(filled, point.shape[1], like=point)

    def _mean_over_ranks(self, value: Array, gradient: Array) -> tuple[Array, Array]:
        if not self.group:
            return value, gradient
        both = on_tensors(self.group.mean)(concatenate([value, gradient]))
        return both[..., :1], both[..., 1:]

    def write(self, point: Array) -> None:
        # Through the parameter, and no view of it that was kept: a closure may rebind its `data`.
        for parameter, part in zip(self.params, self.layout.split(point, self.batch), strict=True):
            parameter.copy_(part)

    def _evaluate(self, point: Array) -> tuple[Array, Array]:
        self.write(point)
        return self._interpret(self._call(), point)

    def _guarded(self, point: Array) -> tuple[Array, Array]:
        return self._mean_over_ranks(*super()._guarded(point))

    def _call_preconditioner(self, point: object, vector: object) -> object:
        return self.precision.restored(lambda: cast(Preconditioner, self.preconditioner)(point, vector))

    def hessian(self, point: Tensor) -> LinearMap | None:
        self.write(point)
        with KeepingGraph():
            loss = self._call()
        sets_gradients = any(parameter.grad is not None for parameter in self.params)
        if not loss.requires_grad or (sets_gradients and self.group):  # all ranks must decide alike
            return None
        graph = GradientGraph(loss, self.params, self.layout, self.batch)
        if sets_gradients:  # the closure may have changed them, as by adding a weight decay
            _, own = self._interpret(loss, point)
            error = own - self.layout.join(graph.gradients, point.shape[1], like=point)
            if (norm(error) > torch.finfo(own.dtype).eps ** _SAME_GRADIENT_POWER * norm(own)).any():
                return None
        return lambda vector: self.group.mean(graph.times(vector))
