"""The `Form` protocol: a batch of biquadratic tensors, however it is stored."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_float64
from torchbiq._memory import require_memory
from torchbiq.forms.floating_point import EPS, UNDERFLOW, UNDERFLOW_IN_A_NORM, keeping_support
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.forms.origin import Entries, Source, Term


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
    _unrounded: "Form | None" = None  # the forms as they were given, if storing them in float32 rounded them
    _rounded_to: torch.dtype | None = None  # that precision, if each stored number is exactly its twin's rounding
    _terms: tuple[Term, ...] | None = None  # what they were made of, if even float64 rounds that; () if it is lost
    slack: Tensor | None = None  # (...), float64: the most that rounded arithmetic has moved a value on the spheres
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
        from torchbiq.forms import arithmetic  # which imports every kind of form

        if isinstance(other, int) and other == 0:  # `sum` starts with it
            return self
        return arithmetic.add(self, arithmetic.summand(other))

    __radd__ = __add__

    def __sub__(self, other: "Form | ArrayLike") -> "Form":
        from torchbiq.forms import arithmetic

        return self + -arithmetic.summand(other)

    def __rsub__(self, other: "Form | ArrayLike") -> "Form":
        return -self + other

    def __mul__(self, number: ArrayLike) -> "Form":
        from torchbiq.forms import arithmetic

        return arithmetic.scale(self, number, 1)

    __rmul__ = __mul__

    def __truediv__(self, number: ArrayLike) -> "Form":
        from torchbiq.forms import arithmetic

        return arithmetic.scale(self, number, -1)

    def _divided(self, unit: Tensor, **stored: Tensor) -> Self:
        """For `divided`: these stored tensors, and all else that is in the forms' unit."""
        slack = None if self.slack is None else keeping_support(self.slack / unit, self.slack)
        twin = None if self._unrounded is None else self.precise().divided(unit.double())
        return self._replace(slack=slack, _unrounded=twin, _rounded_to=None, **stored)

    def _negated(self, **stored: Tensor) -> Self:
        """For `__neg__`: these stored tensors, and all else that has a sign."""
        form = self._replace(**stored)._with_unrounded(operator.neg)
        return form._replace(_terms=self._terms and tuple(term.negated() for term in self._terms))

    def terms(self) -> tuple[Term, ...]:
        """The caller's own numbers, whose terms add up to these forms exactly. Empty if they are no longer known."""
        if self._terms is not None:
            return self._terms
        return self._one_term(self.precise()._source())

    def _source(self) -> Source:
        return Entries((self.to_dense(),))

    def _one_term(self, source: Source) -> tuple[Term]:
        places = torch.arange(self.batch_shape.numel(), device=self.device).view(self.batch_shape)
        return (Term(source, places, torch.ones_like(places, dtype=torch.float64)[..., None]),)

    def _replace(self, **attributes: object) -> Self:
        """A copy with these attributes. It may be another form, so it keeps no `_terms` but those passed."""
        form = object.__new__(type(self))
        vars(form).update(vars(self), _terms=None)
        vars(form).update(attributes)
        return form

    def _with_unrounded(self, function: Callable[["Form"], "Form"]) -> Self:
        if self._unrounded is None:
            return self
        return self._replace(_unrounded=function(self._unrounded))

    def _map_stored(self, function: Callable[[Tensor], Tensor]) -> Self:
        computed_sizes = [name for name in ("scale", "magnitude") if name in vars(self)]
        names = [*computed_sizes, *self._batched]
        return self._replace(**{name: function(getattr(self, name)) for name in names})

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        form = self._map_stored(function)._with_unrounded(lambda form: form._map(function))
        if self.slack is not None:
            form.slack = function(self.slack)
        form._terms = self._terms and tuple(term.mapped(function) for term in self._terms)
        return form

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
        if self._unrounded is not None:
            is_rounding = self._rounded_to is not None and target in (torch.float32, torch.float64)
            cast = self._cast(target)._replace(_terms=self._terms, _unrounded=self.precise())
            cast._rounded_to = torch.float32 if is_rounding else None
            return cast
        if target == torch.float64:
            return self._cast(target)._replace(_terms=self._terms)
        return self._cast(target)._replace(slack=None)  # a new form, about whose own numbers proofs then are

    def _cast(self, dtype: torch.dtype) -> Self:
        """The stored tensors in another precision, for evaluating them."""
        if dtype == self.dtype:
            return self._replace()
        return self._map_stored(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)

    def precise(self) -> "Form":
        """The forms as they were given, in float64 and with no gradient: what answers and proofs are about."""
        require_float64(self.device)
        return self._unchanged_twin().detach()._cast(torch.float64)._measured()

    def _unchanged_twin(self) -> "Form":
        """The unrounded numbers. A stored one that has been changed in place is no longer a rounding, and wins."""
        if self._unrounded is None or self._rounded_to is None:
            return self._unrounded or self
        tensors = []
        for stored, given in zip(self.tensors, self._unrounded.tensors, strict=True):
            rounded = given.to(self._rounded_to) if given.is_floating_point() else given
            is_unchanged = rounded == stored
            tensors.append(given if is_unchanged.all() else torch.where(is_unchanged, given, stored.detach()))
        return self._unrounded.with_tensors(tensors)

    def normalised(self) -> tuple["Form", Tensor]:
        """`precise()` along one axis, over the powers of four `(P,)` that bring `magnitude` to [1, 4); and those."""
        form = self.precise().flatten()
        size = form.magnitude
        if form.slack is not None:
            size = size.maximum(form.slack)
        size = size.masked_fill(size == 0, torch.finfo(torch.float64).tiny)  # 0 may be a size that underflowed
        half_exponent = (torch.frexp(size).exponent - 1).div(2, rounding_mode="floor")
        unit = torch.exp2(2.0 * half_exponent.double())
        return form.divided(unit), unit

    @property
    def _roundings(self) -> float:
        """The most roundings between the caller's numbers and a value, in any one of its terms."""
        return 2 * self.m * self.n

    def value_error(self, x: Tensor, y: Tensor) -> Tensor:
        """How far the computed value of `normalised` forms can be from the true one at the computed unit vectors.

        It is 0 where every term has a factor that is 0.
        """

        def of_terms(size: Callable[[Tensor], Tensor]) -> Tensor:
            tensors = [size(tensor) if tensor.is_floating_point() else tensor for tensor in self.tensors]
            return self.with_tensors(tensors)(size(x), size(y))

        of_unit_vectors = 2 * (self.m + self.n) + 16  # their lengths, in each of four factors, and a few to spare
        error = (self._roundings + of_unit_vectors) * EPS / 2 * of_terms(torch.abs)
        if self.slack is not None:
            error = error + self.slack
        if (error == 0).any():
            return error + UNDERFLOW * of_terms(lambda tensor: tensor.sign().abs()).sign()
        return error + UNDERFLOW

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


def divisor(scale: Tensor) -> Tensor:
    """`scale`, with 1 in place of 0."""
    return scale.masked_fill(scale == 0, 1)


def field_hint(shape: torch.Size) -> str:
    """Advice for an array whose tensor axes come first, as in finite-element codes; else nothing."""
    if len(shape) > 4 and shape[:2] == shape[2:4] and min(shape[:2]) > 1:
        return " If its first four axes are the tensor's, A.movedim((0, 1, 2, 3), (-4, -3, -2, -1)) puts them last."
    return ""


def _repairing_permutation(shape: torch.Size) -> tuple[int, ...] | None:
    """The axes that turn `(..., m, m, n, n)` or `(..., m, n, n, m)` into `(..., m, n, m, n)`."""
    lead = len(shape) - 4
    for order in ((0, 2, 1, 3), (0, 1, 3, 2)):
        a, b, c, d = (shape[lead + axis] for axis in order)
        if (a, b) == (c, d) and a > 0 and b > 0:
            return (*range(lead), *(lead + axis for axis in order))
    return None


def bilinear_size(shape: torch.Size) -> tuple[int, int]:
    """`(m, n)` of a biquadratic shape, or an error that says how to repair the shape."""
    if len(shape) >= 4:
        m, n, m2, n2 = shape[-4:]
        if (m, n) == (m2, n2) and m > 0 and n > 0:
            return m, n
    hint = field_hint(shape)
    if len(shape) >= 4 and not hint:
        axes = _repairing_permutation(shape)
        if axes is not None:
            raise ValueError(
                f"A has shape {tuple(shape)}, but must be (..., m, n, m, n). A.permute{axes} puts it in that order."
            )
    if not hint and shape[-2:] in ((6, 6), (3, 3)):
        hint = " For a stiffness matrix use from_voigt(C)."
    if len(shape) == 3:
        hint += " For samples (T, m, n) use covariance(samples)."
    raise ValueError(f"A must have shape (..., m, n, m, n) with m, n >= 1, not {tuple(shape)}.{hint}")
