"""A caller's loss, as an objective whose rows cannot harm each other."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq.optim.array_ops import Array, on_tensors
from torchbiq.optim.failures import on_passing_rows, result_or_none


class RowObjective(ABC):
    """A function of points `(1, S, d)`, with a row for each problem."""

    @abstractmethod
    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The value `(1, S, 1)` and the Euclidean gradient `(1, S, d)`."""

    def of_rows(self, places: Tensor, point: Tensor) -> "RowObjective":
        """The objective of the rows at these `places`. The others have stopped at `point`."""
        return _SomeRows(self, point, places)


@dataclass
class _SomeRows(RowObjective):
    """The loss still sees all rows, the others at their place in `point`."""

    whole: RowObjective
    point: Tensor
    places: Tensor

    @on_tensors
    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.whole(self.point.index_copy(1, self.places, point))
        return value.index_select(1, self.places), gradient.index_select(1, self.places)

    def of_rows(self, places: Tensor, point: Tensor) -> RowObjective:
        return _SomeRows(self.whole, self.point.index_copy(1, self.places, point), self.places[places])


class GuardedObjective(RowObjective):
    """A row on which the loss raises a domain error gets NaN, as if its trial had overflowed.

    Attributes:
        safe_point: one at which no row raises.
    """

    safe_point: Tensor
    _has_failed = False

    @abstractmethod
    def _evaluate(self, point: Array) -> tuple[Array, Array]:
        """As a call, but it may raise."""

    def __call__(self, point: Array) -> tuple[Array, Array]:
        # Failures come in runs, so after one the next call looks out for their rows from the start.
        if not self._has_failed:
            result = result_or_none(self._evaluate, point)
            if result is not None:
                return result
            if point.shape[1] == 1:
                return _nowhere(point)
        return self._on_passing_rows(point)

    @on_tensors
    def _on_passing_rows(self, point: Tensor) -> tuple[Tensor, Tensor]:
        def attempt(rows: Tensor) -> tuple[Tensor, Tensor]:
            return self._evaluate(torch.where(rows[:, None], point, self.safe_point))

        passed, result = on_passing_rows(attempt, point[0].isfinite().all(-1))
        self._has_failed = not passed.all()
        if result is None:
            return _nowhere(point)
        value, gradient = (part.masked_fill(~passed[:, None], math.nan) for part in result)
        return value, gradient


@on_tensors
def _nowhere(point: Tensor) -> tuple[Tensor, Tensor]:
    return torch.full_like(point[..., :1], math.nan), torch.full_like(point, math.nan)
