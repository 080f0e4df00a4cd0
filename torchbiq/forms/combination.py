"""Sums and multiples of large forms that share no storage. The parts stay as they are."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq._precision import full_precision_eager
from torchbiq._progress import Deadline
from torchbiq.forms.base import Bound, Form
from torchbiq.forms.combination_kernel import CombinationKernel
from torchbiq.forms.floating_point import (
    EPS,
    SAFETY,
    SMALLEST,
    UNDERFLOW,
    UNDERFLOW_IN_A_NORM,
    keeping_support,
    times_power_of_two,
)
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.forms.rounding import as_negative, as_quotient
from torchbiq.forms.stored import exact_unit


class Combination(Form):
    """`f = Σ coefficients[k] parts[k]`. Only arithmetic makes one, and its `slack` then covers that of the parts."""

    _batched = ("coefficients",)
    _sum_is_exact = True
    parts: tuple[Form, ...]  # of one shape and dtype
    coefficients: Tensor  # (..., K), in float64 whatever that dtype

    @classmethod
    def of(cls, *forms: Form) -> Self:
        """The sum of forms of one shape and dtype."""
        total = object.__new__(cls)
        total.m = forms[0].m
        total.n = forms[0].n
        total.parts = ()
        coefficients = []
        for form in forms:
            if isinstance(form, Combination):
                total.parts += form.parts
                coefficients.append(form.coefficients)
            else:
                total.parts += (form,)
                coefficients.append(torch.ones_like(form.exemplar, dtype=torch.float64)[..., None])
        total.coefficients = torch.cat(coefficients, -1)
        return total

    def scaled(self, times: Callable[[Tensor], Tensor]) -> Self:
        multiple = self._replace(coefficients=times(self.coefficients))._measured()
        overflows = ~multiple.magnitude.isfinite()
        if overflows.any():
            raise ValueError(f"The result overflows {self.dtype}{locate(overflows)}; rescale.")
        return multiple

    def __neg__(self) -> Self:
        return as_negative(self, coefficients=-self.coefficients)

    def divided(self, unit: Tensor) -> Self:
        # Each part's size moves into its coefficient, since the parts' margins are those of normalised forms.
        parts = tuple(part.precise() for part in self.parts)
        units = [exact_unit(part) for part in parts]
        fraction, exponent = torch.frexp(unit.double()[..., None])
        shifts = torch.frexp(torch.stack(units, -1)).exponent - 1 - exponent
        coefficients = keeping_support(times_power_of_two(self.coefficients, shifts) / fraction, self.coefficients)
        quotient = as_quotient(self, unit, coefficients=coefficients)._measured()
        quotient.parts = tuple(part.divided(own).to(self.dtype) for part, own in zip(parts, units, strict=True))
        return quotient

    @property
    def is_portable(self) -> bool:
        return all(part.is_portable for part in self.parts)

    def _with_parts(self, function: Callable[[Form], Form]) -> Self:
        return self._replace(parts=tuple(map(function, self.parts)))

    def _map_stored(self, function: Callable[[Tensor], Tensor]) -> Self:
        return super()._map_stored(function)._with_parts(lambda part: part._map(function))

    def _cast(self, dtype: torch.dtype) -> Self:
        if dtype == self.dtype:
            return self._replace()
        return self._with_parts(lambda part: part._cast(dtype))._measured()

    def precise(self) -> Self:
        return self.detach()._with_parts(lambda part: part.precise())._measured()

    @property
    def tensors(self) -> list[Tensor]:
        return [self.coefficients, *(tensor for part in self.parts for tensor in part.tensors)]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        rest = iter(tensors[1:])
        form = self._with_parts(lambda part: part.with_tensors(list(itertools.islice(rest, len(part.tensors)))))
        form.coefficients = tensors[0]
        return form

    def _measured(self) -> Self:
        return self._without_sizes()

    @property
    def exemplar(self) -> Tensor:
        return self.parts[0].exemplar

    @property
    def stored(self) -> int:
        return sum(part.stored for part in self.parts)

    @property
    def cost(self) -> int:
        return sum(part.cost for part in self.parts)

    def weighted_parts(self) -> Iterator[tuple[Tensor, Form]]:
        """Each part after its coefficients, `(...)`."""
        return zip(self.coefficients.unbind(-1), self.parts, strict=True)

    def _linear(self, function: Callable[[Form], Tensor], axes: int) -> Tensor:
        """A linear function of the forms, whose result has that many `axes` after the batch's."""
        terms = (coefficient[(..., *[None] * axes)] * function(part) for coefficient, part in self.weighted_parts())
        return sum(terms, start=next(terms)).to(self.dtype)

    def _absolute(self, function: Callable[[Form], Tensor]) -> Tensor:
        """A bound `(...)` in float64, from one for each part."""
        bounds = torch.stack([function(part) for part in self.parts], -1)
        return (self.coefficients.detach().abs() * bounds).sum(-1)

    @functools.cached_property
    def magnitude(self) -> Tensor:
        # The magnitude of a part may have underflowed, and its coefficient may be large.
        return self._absolute(lambda part: part.magnitude.double() + part.stored * SMALLEST).to(self.dtype)

    @functools.cached_property
    @full_precision_eager
    def scale(self) -> Tensor:  # type: ignore[override]
        if len(self.parts) == 1:
            return self._absolute(lambda part: part.scale).to(self.dtype)
        return self._largest_entry()

    def _dense(self) -> Tensor:
        return self._linear(lambda part: part.to_dense(), 4)

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        return self._linear(lambda part: part._evaluate(x, y), 0)

    def diagonal(self) -> Tensor:
        return self._linear(lambda part: part.diagonal(), 2)

    def kernel(self) -> BiquadraticKernel:
        return CombinationKernel([part.kernel() for part in self.parts], self.coefficients.detach(), self.magnitude)

    def suggested_starts(self, sign: int, deadline: Deadline) -> Tensor | None:
        suggestions = []
        for coefficient, part in self.weighted_parts():
            for own_sign in (1, -1):
                if (own_sign * sign * coefficient > 0).any():
                    suggestions.append(part.suggested_starts(own_sign, deadline))
        points = [point for point in suggestions if point is not None]
        return torch.cat(points, 1) if points else None

    def partial_trace(self, matrices: Tensor, side: int) -> Tensor:
        return self._linear(lambda part: part.partial_trace(matrices, side), 2)

    def in_units(self, rows: Tensor, columns: Tensor) -> Form | None:
        parts = tuple(part.in_units(rows, columns) for part in self.parts)
        return None if any(part is None for part in parts) else self._replace(parts=parts)._measured()

    def summed_bounds(self, bound: Callable[[Form], Tensor], safety: int) -> Tensor:
        """A lower bound from one for each part or its negative, with `safety` times the rounding allowed for."""
        bounds = []
        for coefficient, part in self.weighted_parts():
            lower = torch.zeros_like(coefficient)
            if (coefficient > 0).any():
                lower = torch.where(coefficient > 0, bound(part), lower)
            if (coefficient < 0).any():
                lower = torch.where(coefficient < 0, bound(-part), lower)
            bounds.append(lower)
        lowers = torch.stack(bounds, -1)
        terms = self.coefficients.abs() * lowers
        error = self._sum_error * terms.abs().sum(-1) + UNDERFLOW * lowers.any(-1).to(terms)
        return terms.sum(-1) - safety * error

    def first_bound(self) -> Bound:
        return Bound(self.summed_bounds(lambda part: part.first_bound().lower, SAFETY))

    @property
    def _sum_error(self) -> float:
        """Of a sum over the parts, relative to the sizes of its terms."""
        return (len(self.parts) + 1) * EPS

    @property
    def _has_terms(self) -> Tensor:
        """1 where a coefficient is not 0, and else 0."""
        return self.coefficients.any(-1).double()

    def value_error(self, x: Tensor, y: Tensor) -> Tensor:
        of_parts = self._absolute(lambda part: part.value_error(x, y) + self._sum_error * part(x, y).abs())
        error = of_parts + UNDERFLOW * self._has_terms
        return error if self.slack is None else error + self.slack

    def entry_error(self) -> Tensor:
        of_sum = self._sum_error * self.m * self.n * self.magnitude
        return self._absolute(lambda part: part.entry_error()) + of_sum + UNDERFLOW_IN_A_NORM * self._has_terms

    def _storage_error(self) -> Tensor:
        return self.m * self.n * (EPS * self.magnitude + SMALLEST * self._has_terms)

    def _error_of_underflow(self, operand: Form, size: Tensor) -> Tensor:
        sizes = torch.stack([part.magnitude for part in self.parts], -1)
        is_lost = (self.coefficients.abs() < torch.finfo(torch.float64).tiny) & (size != 0)[..., None]
        return self.m * self.n * ((SMALLEST * sizes + SMALLEST) * is_lost).sum(-1)
