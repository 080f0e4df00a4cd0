"""A unit for the loss of each run, in which the products of its gradients neither overflow nor underflow.

It is 1 for all but extreme losses, and otherwise a power of two, so that dividing by it is exact.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq.optim.array_ops import on_tensors
from torchbiq.optim.rows import LinearMap, RowObjective

_SAFE_POWER = 1 / 4  # of the float range: a gradient within it may still fall by 1/ε, and be squared
_VALUE_POWER = 3 / 4  # the value is never squared, and need only stay finite


def _is_safe(size: Tensor) -> Tensor:
    limits = torch.finfo(size.dtype)
    return (size >= limits.tiny**_SAFE_POWER) & (size <= limits.max**_SAFE_POWER)


def fitting_unit(value: Tensor, gradient: Tensor, unit: Tensor) -> Tensor | None:
    """1 for each run that it suits, or else its present `unit`, or else the size of its gradient. None if all are 1."""
    limits = torch.finfo(value.dtype)
    size = gradient.abs().amax(-1, keepdim=True)
    size = torch.where(size == 0, value.abs(), size.maximum(value.abs() / limits.max**_VALUE_POWER))
    needs_none = _is_safe(size)
    if needs_none.all():
        return None
    exponent = torch.frexp(size.clamp_min(limits.tiny)).exponent - 1
    keeps_unit = _is_safe(size / unit) | (size == 0) | ~size.isfinite()
    unit = torch.where(keeps_unit, unit, torch.exp2(exponent.to(size)))
    return unit.masked_fill(needs_none, 1)


@dataclass
class InUnit(RowObjective):
    """An objective over each run's `unit`, `(1, S, 1)`."""

    objective: RowObjective
    unit: Tensor

    def __post_init__(self) -> None:
        self.has_preconditioner = self.objective.has_preconditioner

    @on_tensors
    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.objective(point)
        return value / self.unit, gradient / self.unit

    def hessian(self, point: Tensor) -> LinearMap | None:
        product = self.objective.hessian(point)
        if product is None:
            return None
        return lambda vector: product(vector) / self.unit

    @on_tensors
    def precondition(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.objective.precondition(point, vector) * self.unit
