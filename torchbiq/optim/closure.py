"""A user's closure over parameters, seen as an objective of points."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchbiq.optim.loop import (
    Objective,
)


class ClosureObjective:
    """A closure over parameters, seen as a function of points `(1, S, d)` with a row for each problem."""

    def __init__(self, closure: Callable[[], Tensor], params: list[Tensor]) -> None:
        self.closure, self.params = closure, params
        self.first = self._call()
        self.batch = self._batch_shape()
        for parameter in params:
            if parameter.shape[: len(self.batch)] != self.batch:
                raise ValueError(self._mismatch(parameter))
        self.widths = [math.prod(parameter.shape[len(self.batch) :]) for parameter in params]
        self.start = self._join(params)
        self.at_start: tuple[Tensor, Tensor] | None = self._interpret(self.first)

    def _batch_shape(self) -> torch.Size:
        for parameter in self.params:
            if parameter.ndim <= self.first.ndim:
                raise ValueError(self._mismatch(parameter))
        return self.first.shape

    def _mismatch(self, parameter: Tensor) -> str:
        return (
            f"The closure returned shape {tuple(self.first.shape)}, which does not match the rows of a "
            f"parameter of shape {tuple(parameter.shape)}. Return a scalar, or one result for each row."
        )

    def _call(self) -> Tensor:
        for parameter in self.params:
            parameter.grad = None
        with torch.enable_grad():
            result = self.closure()
        if not isinstance(result, Tensor | float):
            raise TypeError(f"The closure must return a tensor, not {type(result).__name__}.")
        return result if isinstance(result, Tensor) else self.params[0].new_tensor(result)

    def _interpret(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        gradients = [parameter.grad for parameter in self.params]
        if all(gradient is None for gradient in gradients):
            if not loss.requires_grad:
                raise ValueError("The closure must call backward(), or return a loss that has a gradient.")
            gradients = list(torch.autograd.grad(loss, self.params, torch.ones_like(loss), allow_unused=True))
        filled = [torch.zeros_like(p) if g is None else g for p, g in zip(self.params, gradients, strict=True)]
        return loss.detach().reshape(1, self.batch.numel(), 1).to(self.start, copy=True), self._join(filled)

    def _join(self, tensors: Iterable[Tensor]) -> Tensor:
        rows = zip(tensors, self.widths, strict=True)
        return torch.cat([t.detach().reshape(1, self.batch.numel(), width) for t, width in rows], -1)

    def write(self, point: Tensor) -> None:
        for parameter, part in zip(self.params, point.split(self.widths, -1), strict=True):
            parameter.copy_(part.reshape(parameter.shape))

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        known, self.at_start = self.at_start, None
        if known is not None and point is self.start:
            return known
        self.write(point)
        return self._interpret(self._call())

    def select(self, problems: Tensor) -> Self:
        return self


@dataclass
class SomeRows:
    """The objective of some problems. The closure still sees all, the others at their place in `point`."""

    objective: Objective
    point: Tensor
    rows: Tensor

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.objective(self.point.index_copy(1, self.rows, point))
        return value.index_select(1, self.rows), gradient.index_select(1, self.rows)

    def select(self, problems: Tensor) -> Self:
        return self
