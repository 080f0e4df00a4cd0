"""How a batch of forms is held: its tensors, their batch axes and precision, and the numbers that they round.

A proof must be about the numbers that the caller passed. Where storing them lost something, a form knows it in up to
three ways:

- `_unrounded` is its float64 twin, if it is stored in float32. `_rounded_to` is set while each stored number is
  exactly its twin's rounding, so that one which has been changed in place can be told.
- `slack`, `(...)` in float64, is the most that rounded arithmetic has moved a value on the spheres.
- `_terms` is what it was made of, if even float64 rounds that, and `()` if that is lost. Exact verification reads it.

Every copy that is made here keeps those in step with the stored tensors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from torchbiq._checks import require_float64
from torchbiq.forms.origin import Term

F = TypeVar("F", bound="Stored")


class Stored(ABC):
    """The half of `Form` that moves its tensors about, and knows nothing of the polynomial."""

    m: int
    n: int
    scale: Tensor  # (...), the largest absolute entry of each tensor
    _batched: tuple[str, ...]  # the attributes that lead with the batch axes

    # What the caller's numbers were. Pickles name these attributes.
    _unrounded: "Stored | None" = None
    _rounded_to: torch.dtype | None = None
    _terms: tuple[Term, ...] | None = None
    slack: Tensor | None = None
    _may_overflow = False  # whether some of the forms may be NaN: see `overflow.py`

    @abstractmethod
    def __neg__(self) -> Self: ...

    @abstractmethod
    def divided(self, unit: Tensor) -> Self:
        """Each form over its `unit`, `(...)`. Exact when the unit is a power of four."""

    @property
    def magnitude(self) -> Tensor:
        """A bound `(...)` on the entries that is cheap. It is `scale`, unless terms of both signs may cancel."""
        return self.scale

    @property
    def is_portable(self) -> bool:
        """Whether `to` is sure to move all that the forms hold, so that small work on a GPU may go to the CPU."""
        return False

    @property
    def exemplar(self) -> Tensor:
        """Some tensor with the batch's shape, dtype and device, that costs nothing to get."""
        return self.magnitude

    @property
    def batch_shape(self) -> torch.Size:
        return self.exemplar.shape

    @property
    def shape(self) -> torch.Size:
        return torch.Size((*self.batch_shape, self.m, self.n, self.m, self.n))

    @property
    def dtype(self) -> torch.dtype:
        return self.exemplar.dtype

    @property
    def device(self) -> torch.device:
        return self.exemplar.device

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors that the forms are stored in, through which gradients flow."""
        return [getattr(self, name) for name in self._batched]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same forms, stored in other tensors that hold the same numbers."""
        return self._replace(**dict(zip(self._batched, tensors, strict=True)))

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

    def _without_sizes(self) -> Self:
        """For forms that measure themselves on first use."""
        form = self._replace()
        for name in self._known_sizes:
            delattr(form, name)
        return form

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
        if target in (self.dtype, self.device):
            return self
        if not isinstance(target, torch.dtype):
            return self._map(lambda tensor: tensor.to(target))
        return in_precision(self, target)

    def _cast(self, dtype: torch.dtype) -> Self:
        """The stored tensors in another precision, for evaluating them."""
        if all(tensor.dtype == dtype for tensor in self.tensors):
            return self._replace()
        return self._map_stored(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)

    def precise(self) -> Self:
        """The forms as they were given, in float64 and with no gradient: what answers and proofs are about."""
        require_float64(self.device)
        return unrounded_twin(self).detach()._cast(torch.float64)._measured()

    def normalised(self) -> tuple[Self, Tensor]:
        """`precise()` along one axis, over the powers of four `(P,)` that bring `magnitude` to [1, 4); and those."""
        form = self.precise().flatten()
        unit = exact_unit(form)
        return form.divided(unit), unit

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


def mapped_alike(mapped: F, form: F, function: Callable[[Tensor], Tensor]) -> F:
    """Complete `mapped`, whose stored tensors are `function` of the batch axes of those of `form`."""
    if form._unrounded is not None:
        mapped._unrounded = form._unrounded._map(function)
    if form.slack is not None:
        mapped.slack = function(form.slack)
    if form._terms is not None:
        mapped._terms = tuple(term.mapped(function) for term in form._terms)
    return mapped


def in_precision(form: F, dtype: torch.dtype) -> F:
    """The form in another precision. Proofs stay about the same numbers, unless a plain form is rounded."""
    converted = form._cast(dtype)
    if form._unrounded is not None:
        is_rounding = form._rounded_to is not None and dtype in (torch.float32, torch.float64)
        rounded_to = torch.float32 if is_rounding else None
        return converted._replace(_terms=form._terms, _unrounded=form.precise(), _rounded_to=rounded_to)
    if dtype == torch.float64:
        return converted._replace(_terms=form._terms)
    return converted._replace(slack=None)  # a new form, about whose own numbers proofs then are


def unrounded_twin(form: F) -> F:
    """The unrounded numbers. A stored one that has been changed in place is no longer a rounding, and wins."""
    twin = cast("F | None", form._unrounded)
    if twin is None:
        return form
    if form._rounded_to is None:
        return twin
    tensors = []
    for stored, given in zip(form.tensors, twin.tensors, strict=True):
        rounded = given.to(form._rounded_to) if given.is_floating_point() else given
        is_unchanged = rounded == stored
        if is_unchanged.all():
            tensors.append(given)
        else:
            tensors.append(torch.where(is_unchanged, given, stored.detach()))
    return twin.with_tensors(tensors)


def exact_unit(form: Stored) -> Tensor:
    """The powers of four that bring float64 forms to a `magnitude` in [1, 4). Dividing by them is exact."""
    size = form.magnitude
    if form.slack is not None:
        size = size.maximum(form.slack)
    size = size.masked_fill(size == 0, torch.finfo(torch.float64).tiny)  # 0 may be a size that underflowed
    half_exponent = (torch.frexp(size).exponent - 1).div(2, rounding_mode="floor")
    return torch.exp2(2.0 * half_exponent.double())
