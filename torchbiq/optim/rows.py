"""A caller's loss, as an objective whose rows cannot harm each other."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbiq.optim.array_ops import Array, on_tensors
from torchbiq.optim.failures import on_passing_rows, result_or_none
from torchbiq.optim.layout import Layout

#: Of vectors `(1, S, d)`, acting on each row alone.
LinearMap = Callable[[Tensor], Tensor]
#: A caller's approximate inverse Hessian, as a function of a point and a vector.
Preconditioner = Callable[..., object]


class RowObjective(ABC):
    """A function of points `(1, S, d)`, with a row for each problem.

    Attributes:
        skips_other_rows: whether `of_rows` saves the work of the loss, and not only that of the solver.
    """

    has_preconditioner = False
    skips_other_rows = False

    @abstractmethod
    def __call__(self, point: Array) -> tuple[Array, Array]:
        """The value `(1, S, 1)` and the Euclidean gradient `(1, S, d)`."""

    @abstractmethod
    def hessian(self, point: Tensor) -> LinearMap | None:
        """The product with the Euclidean Hessian, if autograd can give it. It holds until the next call."""

    @abstractmethod
    def precondition(self, point: Array, vector: Array) -> Array:
        """The caller's approximate inverse Hessian times `vector`, if it `has_preconditioner`."""

    def of_rows(self, places: Tensor, point: Tensor) -> "RowObjective":
        """The objective of the rows at these `places`. The others have stopped at `point`."""
        return _SomeRows(self, point, places)


@dataclass
class _SomeRows(RowObjective):
    """The loss still sees all rows, the others at their place in `point`."""

    whole: RowObjective
    point: Tensor
    places: Tensor

    def __post_init__(self) -> None:
        self.has_preconditioner = self.whole.has_preconditioner

    def _among_others(self, point: Tensor) -> Tensor:
        return self.point.index_copy(1, self.places, point)

    def _among_zeros(self, vector: Tensor) -> Tensor:
        return torch.zeros_like(self.point).index_copy(1, self.places, vector)

    def _own(self, whole: Tensor) -> Tensor:
        return whole.index_select(1, self.places)

    @on_tensors
    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.whole(self._among_others(point))
        return self._own(value), self._own(gradient)

    def hessian(self, point: Tensor) -> LinearMap | None:
        product = self.whole.hessian(self._among_others(point))
        if product is None:
            return None
        return lambda vector: self._own(product(self._among_zeros(vector)))

    @on_tensors
    def precondition(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._own(self.whole.precondition(self._among_others(point), self._among_zeros(vector)))

    def of_rows(self, places: Tensor, point: Tensor) -> RowObjective:
        return _SomeRows(self.whole, self._among_others(point), self.places[places])


class GuardedObjective(RowObjective):
    """A row on which the caller's code raises a domain error gets NaN, as if its trial had overflowed.

    Attributes:
        start: the caller's own point. The first call there returns `at_start`, which is known.
        safe_point: one at which no row raises.
    """

    layout: Layout
    batch: torch.Size
    start: Tensor
    at_start: tuple[Array, Array] | None
    safe_point: Tensor
    _has_failed = False
    _has_preconditioned = False

    @abstractmethod
    def _evaluate(self, point: Array) -> tuple[Array, Array]:
        """As a call, but it may raise."""

    @abstractmethod
    def _call_preconditioner(self, point: object, vector: object) -> object:
        """The caller's function, on the caller's tensors."""

    def __call__(self, point: Array) -> tuple[Array, Array]:
        known = self.at_start
        self.at_start = None
        if known is not None and point is self.start:
            return known
        return self._guarded(point)

    def _guarded(self, point: Array) -> tuple[Array, Array]:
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

    def _preconditioned(self, point: Tensor, vector: Tensor) -> Tensor:
        points, vectors = (self.layout.points(flat.clone(), self.batch) for flat in (point, vector))
        images = _require_like(vectors, self._call_preconditioner(points, vectors))
        return self.layout.join(images, point.shape[1], like=point)

    @on_tensors
    def precondition(self, point: Tensor, vector: Tensor) -> Tensor:
        image = result_or_none(self._preconditioned, point, vector)
        if image is None:
            image = self._preconditioned_where_it_passes(point, vector)
        self._has_preconditioned = True
        return image

    def _preconditioned_where_it_passes(self, point: Tensor, vector: Tensor) -> Tensor:
        def attempt(rows: Tensor) -> Tensor:
            stand_in = point[:, rows][:, :1]
            return self._preconditioned(torch.where(rows[:, None], point, stand_in), vector.where(rows[:, None], 0))

        passed, image = on_passing_rows(attempt, (point + vector)[0].isfinite().all(-1))
        if image is not None:
            return image.masked_fill(~passed[:, None], math.nan)
        if not self._has_preconditioned:  # an error of all rows at the start is the caller's
            return self._preconditioned(point, vector)
        return torch.full_like(vector, math.nan)


def _require_like(vectors: Tensor | Sequence[Tensor], images: object) -> list[Tensor]:
    """What a preconditioner returned for these `vectors`, in their precision."""
    given = [vectors] if isinstance(vectors, Tensor) else vectors
    returned: list[Any] = list(images) if isinstance(images, tuple | list) else [images]
    expected = [tuple(vector.shape) for vector in given]
    found = [tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__ for image in returned]
    if found != expected:
        raise ValueError(f"The preconditioner must return tensors of its vector's shapes, {expected}, not {found}.")
    return [image.to(vector.dtype) for image, vector in zip(returned, given, strict=True)]


@on_tensors
def _nowhere(point: Tensor) -> tuple[Tensor, Tensor]:
    return torch.full_like(point[..., :1], math.nan), torch.full_like(point, math.nan)
