"""What weighted sums of squares of bilinear forms share, however their factors are stored (Qi-Cui Prop. 2.3)."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Self, cast

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq.forms.base import Bound, Form
from torchbiq.forms.floating_point import EPS, SAFETY, SMALLEST, UNDERFLOW, UNDERFLOW_IN_A_NORM
from torchbiq.forms.rounding import as_negative

_WEIGHT_ROUNDINGS = 4  # a division and a shrinking, in a term itself and again in the shift
_SPARE_ROUNDINGS = 20  # for the few single operations between the caller's numbers and a factor or a weight


class SumOfSquares(Form):
    """`f(x, y) = Σ_t weights[t] (xᵀ F[t] y)² + shift |x|² |y|²`. The number `xᵀ F[t] y` is the *score* of factor t."""

    weights: Tensor  # (..., T), of either sign
    shift: Tensor | None = None
    is_portable = True
    _sum_is_exact = True

    @abstractmethod
    def largest_entries(self) -> Tensor:
        """The largest absolute entry of each factor, `(..., T)`."""

    @abstractmethod
    def squared_norms(self) -> Tensor:
        """The squared Frobenius norm of each factor, `(..., T)`."""

    @property
    @abstractmethod
    def score_roundings(self) -> int:
        """The most roundings in one term of a score, or of a squared norm."""

    @property
    def has_few_factors(self) -> bool:
        """Whether `factored` takes little memory beside the form's own."""
        return True

    @abstractmethod
    def factored(self) -> "SumOfSquares":
        """The same forms as a `FactoredForm`, for a search or a bound."""

    def _require_in_range(self) -> None:
        if not self.magnitude.isfinite().all():
            raise ValueError(f"The squares overflow {self.dtype}{locate(~self.magnitude.isfinite())}; rescale.")

    def _underflow_error(self, nonzero: Tensor) -> Tensor | None:
        """What a value may be off by, `(...)`, since `nonzero` weights lost digits to underflow; None if none did.

        A large factor can magnify that loss until it matters, and then the form is refused.
        """
        is_lost = (self.weights.abs() < torch.finfo(torch.float64).tiny) & nonzero
        if not is_lost.any():
            return None
        sizes = self.largest_entries() * is_lost * math.sqrt(SMALLEST)  # the root keeps their squares in range
        error = _WEIGHT_ROUNDINGS * self.m * self.n * (sizes.square() + SMALLEST * sizes.sign()).sum(-1)
        matters = error > EPS * self.magnitude
        if matters.any():
            raise ValueError(f"The weights underflow float64{locate(matters)}; rescale.")
        return error

    # The base class reads these off `magnitude`, which here costs a pass over the factors.
    @property
    def exemplar(self) -> Tensor:
        return self.weights[..., 0]

    @property
    def batch_shape(self) -> torch.Size:
        return self.weights.shape[:-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.weights.dtype

    @property
    def device(self) -> torch.device:
        return self.weights.device

    def _on_shift(self, function: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        if self.shift is None:
            return {}
        return {"shift": function(self.shift)}

    def _measured(self) -> Self:
        return self._without_sizes()

    @property
    def entry_roundings(self) -> float:
        """The most roundings between the caller's numbers and a term of an entry, those of `centre` included."""
        count = self.weights.shape[-1]
        of_centring = 2 * math.sqrt(count)
        second_order = count**3 * EPS
        return count + of_centring + second_order + _SPARE_ROUNDINGS

    @property
    def _roundings(self) -> float:
        return 2 * self.score_roundings + self.entry_roundings

    def entry_error(self) -> Tensor:
        mass = (self.weights.abs() * self.squared_norms()).sum(-1)
        error = self.entry_roundings * EPS / 2 * mass + UNDERFLOW_IN_A_NORM * self.weights.any(-1).to(mass)
        if self.shift is None:
            return error
        shift_rounding = 2 * EPS * math.sqrt(self.m * self.n) * self.shift.abs()
        shift_underflow = UNDERFLOW_IN_A_NORM * self.shift.sign().abs()
        return error + shift_rounding + shift_underflow

    def _carried_error(self) -> Tensor | float:
        return 0.0 if self.shift is None else EPS * self.shift.abs()

    def _error_of_underflow(self, operand: Form, size: Tensor) -> Tensor | float:
        is_nonzero = (cast(SumOfSquares, operand).weights != 0) & (size != 0)[..., None]
        error = self._underflow_error(is_nonzero)
        return 0.0 if error is None else error

    def __neg__(self) -> Self:
        return as_negative(self, weights=-self.weights, **self._on_shift(torch.neg))

    def first_bound(self) -> Bound:
        """Each square `(xᵀ F y)²` lies between 0 and `‖F‖²`."""
        total = (self.weights.clamp(max=0) * self.squared_norms()).sum(1)
        roundings = self.score_roundings + self.entry_roundings
        lower = total * (1 + SAFETY * roundings * EPS)
        lower -= SAFETY * UNDERFLOW * (self.weights < 0).any(1).to(total)
        if self.shift is not None:
            rounding = 2 * SAFETY * EPS * self.shift.abs()
            underflow = SAFETY * UNDERFLOW * self.shift.sign().abs()
            lower += self.shift - rounding - underflow
        return Bound(lower, "SQUARES")
