"""The `Form` protocol: a batch of biquadratic tensors, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_float64
from torchbiq._memory import require_memory
from torchbiq.forms.floating_point import UNDERFLOW_IN_A_NORM
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.forms.origin import Entries, Source, Term
from torchbiq.forms.rounding import evaluation_error, exact_unit, in_precision, mapped_alike, one_term, unrounded_twin


class Form(ABC):
    """A batch of biquadratic forms `f(x, y) = Σ a[i,j,k,l] x[i] y[j] x[k] y[l]`, however they are stored.

    `A(x, y)` evaluates them, and `A.to_dense()` gives the entries, `(..., m, n, m, n)`. `A + B`, `A - B`, `-A`,
    `c * A` and `A / c` broadcast over the batch. They stay factored or sparse where all operands are, and a proof
    about the result allows for their rounding.
    """

    m: int
    n: int
    scale: Tensor  # (...), the largest absolute entry of each tensor
    _batched: tuple[str, ...]  # the attributes that lead with the batch axes

    # What the caller's numbers were: see `rounding.py`. Pickles name these attributes.
    _unrounded: "Form | None" = None
    _rounded_to: torch.dtype | None = None
    _terms: tuple[Term, ...] | None = None
    slack: Tensor | None = None
    _may_overflow = False  # whether some of the forms may be NaN: see `overflow.py`

    __array_ufunc__ = None  # NumPy then leaves `array * form` to the form

    @abstractmethod
    def _dense(self) -> Tensor: ...

    @abstractmethod
    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def __neg__(self) -> Self: ...

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The entries `a[i,j,i,j]`, `(..., m, n)`."""

    @abstractmethod
    def kernel(self) -> BiquadraticKernel:
        """The kernel of a form with one batch axis."""

    @abstractmethod
    def divided(self, unit: Tensor) -> Self:
        """Each form over its `unit`, `(...)`. Exact when the unit is a power of four."""

    @property
    @abstractmethod
    def stored(self) -> int:
        """How many numbers one form holds."""

    @property
    def cost(self) -> int:
        """Roughly the floating-point operations in one gradient."""
        return 4 * self.stored

    @property
    def magnitude(self) -> Tensor:
        """A bound `(...)` on the entries that is cheap. It is `scale`, unless terms of both signs may cancel."""
        return self.scale

    def is_within(self, width: Tensor, tol: float) -> Tensor:
        """Whether `width <= tol * scale`, `(...)`, without computing the scale where `magnitude` settles it."""
        possible = width <= 2 * tol * self.magnitude
        if not possible.any():
            return possible
        return width <= tol * self.scale

    @property
    def batch_shape(self) -> torch.Size:
        return self.magnitude.shape

    @property
    def shape(self) -> torch.Size:
        return torch.Size((*self.batch_shape, self.m, self.n, self.m, self.n))

    @property
    def dtype(self) -> torch.dtype:
        return self.magnitude.dtype

    @property
    def device(self) -> torch.device:
        return self.magnitude.device

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that the forms are stored in, through which gradients flow."""
        return [getattr(self, name) for name in self._batched]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same forms, stored in other tensors that hold the same numbers."""
        return self._replace(**dict(zip(self._batched, tensors, strict=True)))

    def to_dense(self) -> Tensor:
        """The entries, `(..., m, n, m, n)`, as they were given: not symmetrised."""
        if self.stored < (self.m * self.n) ** 2:
            size = self.batch_shape.numel() * (self.m * self.n) ** 2 * self.dtype.itemsize
            require_memory(size, f"The dense array of {self!r}", "m_eig and certify work without it.")
        return self._dense()

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Tensor:
        """`f(x, y)` for `x` of shape `(..., m)` and `y` of shape `(..., n)`; batch axes broadcast."""
        x = real_tensor(x, "x").to(self.device)
        y = real_tensor(y, "y").to(self.device)
        if x.shape[-1:] != (self.m,) or y.shape[-1:] != (self.n,):
            raise ValueError(
                f"x and y must end in sizes {self.m} and {self.n}, not {tuple(x.shape)} and {tuple(y.shape)}."
            )
        try:
            torch.broadcast_tensors(self.magnitude, x[..., 0], y[..., 0])
        except RuntimeError:
            raise ValueError(
                f"x {tuple(x.shape)} and y {tuple(y.shape)} do not broadcast against the batch of {self!r}."
            ) from None
        dtype = torch.promote_types(self.dtype, torch.promote_types(x.dtype, y.dtype))
        return self._cast(dtype)._evaluate(x.to(dtype), y.to(dtype))

    def __add__(self, other: "Form | ArrayLike") -> "Form":
        from torchbiq.forms.arithmetic import add, summand  # which imports every kind of form

        if isinstance(other, int) and other == 0:  # `sum` starts with it
            return self
        return add(self, summand(other))

    __radd__ = __add__

    def __sub__(self, other: "Form | ArrayLike") -> "Form":
        from torchbiq.forms.arithmetic import summand

        return self + -summand(other)

    def __rsub__(self, other: "Form | ArrayLike") -> "Form":
        return -self + other

    def __mul__(self, number: ArrayLike) -> "Form":
        from torchbiq.forms.arithmetic import scale

        return scale(self, number, 1)

    __rmul__ = __mul__

    def __truediv__(self, number: ArrayLike) -> "Form":
        from torchbiq.forms.arithmetic import scale

        return scale(self, number, -1)

    def terms(self) -> tuple[Term, ...]:
        """The caller's own numbers, whose terms add up to these forms exactly. Empty if they are no longer known."""
        if self._terms is not None:
            return self._terms
        return one_term(self, self.precise()._source())

    def _source(self) -> Source:
        return Entries((self.to_dense(),))

    def _replace(self, **attributes: object) -> Self:
        """A copy with these attributes. It may be another form, so it keeps no `_terms` but those passed."""
        form = object.__new__(type(self))
        vars(form).update(vars(self), _terms=None)
        vars(form).update(attributes)
        return form

    @property
    def _known_sizes(self) -> list[str]:
        """The names of those that have been computed."""
        return [name for name in ("scale", "magnitude") if name in vars(self)]

    def _map_stored(self, function: Callable[[Tensor], Tensor]) -> Self:
        names = [*self._known_sizes, *self._batched]
        return self._replace(**{name: function(getattr(self, name)) for name in names})

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """`function` along the batch axes of all that the forms hold."""
        return mapped_alike(self._map_stored(function), self, function)

    def _measured(self) -> Self:
        """The same forms with their scale taken anew, since a cast or an update in place may have changed it."""
        return self

    def flatten(self) -> Self:
        """The same forms along one batch axis."""
        count = self.batch_shape.numel()
        axes = len(self.batch_shape)
        if axes == 1:
            return self
        return self._map(lambda tensor: tensor.reshape(count, *tensor.shape[axes:]))

    def select(self, problems: Tensor | slice | int) -> Self:
        """The forms at these places of the first batch axis."""
        return self._map(lambda tensor: tensor[problems])

    def __getitem__(self, index: Any) -> Self:
        """The forms at an index of the batch axes. The four axes of a tensor cannot be indexed."""
        if not self.batch_shape:
            raise TypeError(f"{self!r} has no batch axis to index. For its entries use A.to_dense().")
        if isinstance(index, int | slice) and not isinstance(index, bool):
            return self.select(index)  # a view
        places = torch.arange(self.batch_shape.numel(), device=self.device).view(self.batch_shape)
        return self.flatten().select(places[index])

    def detach(self) -> Self:
        if any(tensor.requires_grad for tensor in self.tensors):
            return self._map(Tensor.detach)
        return self

    def to(
        self,
        target: torch.dtype | torch.device | str | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """The same forms in another precision or on another device.

        Args:
            target: a dtype or a device.
            dtype, device: either or both, by name.
        """
        form = self
        for wanted in (target, device, dtype):
            if wanted is not None:
                form = form._converted(wanted)
        return form

    def _converted(self, target: torch.dtype | torch.device | str) -> Self:
        if target == self.dtype:
            return self
        if not isinstance(target, torch.dtype):
            return self._map(lambda tensor: tensor.to(target))
        return in_precision(self, target)

    def _cast(self, dtype: torch.dtype) -> Self:
        """The stored tensors in another precision, for evaluating them."""
        if dtype == self.dtype:
            return self._replace()
        return self._map_stored(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)

    def precise(self) -> "Form":
        """The forms as they were given, in float64 and with no gradient: what answers and proofs are about."""
        require_float64(self.device)
        return unrounded_twin(self).detach()._cast(torch.float64)._measured()

    def normalised(self) -> tuple["Form", Tensor]:
        """`precise()` along one axis, over the powers of four `(P,)` that bring `magnitude` to [1, 4); and those."""
        form = self.precise().flatten()
        unit = exact_unit(form)
        return form.divided(unit), unit

    @property
    def _roundings(self) -> float:
        """The most roundings between the caller's numbers and a value, in any one of its terms."""
        return 2 * self.m * self.n

    def value_error(self, x: Tensor, y: Tensor) -> Tensor:
        """How far the computed value of `normalised` forms can be from the true one at the computed unit vectors.

        It is 0 where every term has a factor that is 0.
        """
        return evaluation_error(self, x, y)

    def entry_error(self) -> Tensor:
        """How far `to_dense()` of `normalised` forms can be off in Frobenius norm, beyond a rounding of each entry."""
        return UNDERFLOW_IN_A_NORM * self.magnitude.sign()

    def __repr__(self) -> str:
        public = next(kind for kind in type(self).__mro__ if not kind.__name__.startswith("_"))
        return f"{public.__name__}(shape={tuple(self.shape)}, dtype={self.dtype})"

    # These come last, since they hide the built-in name from the annotations below them.
    def float(self) -> Self:
        """The same forms in float32."""
        return self.to(torch.float32)

    def double(self) -> Self:
        """The same forms in float64."""
        return self.to(torch.float64)
