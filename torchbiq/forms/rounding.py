"""The model of rounding: how a form's stored numbers stand to the caller's, and how far its values can be off.

A proof must be about the numbers that the caller passed. Where storing them lost something, a form knows it in up to
three ways:

- `_unrounded` is its float64 twin, if it is stored in float32. `_rounded_to` is set while each stored number is
  exactly its twin's rounding, so that one which has been changed in place can be told.
- `slack`, `(...)` in float64, is the most that rounded arithmetic has moved a value on the spheres.
- `_terms` is what it was made of, if even float64 rounds that, and `()` if that is lost. Exact verification reads it.

The functions here keep those in step with the stored tensors.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchbiq.forms.floating_point import EPS, UNDERFLOW, keeping_support
from torchbiq.forms.origin import Source, Term

if TYPE_CHECKING:
    from torchbiq.forms.base import Form

F = TypeVar("F", bound="Form")


def one_term(form: "Form", source: Source) -> tuple[Term]:
    """The `_terms` of forms that are just this source."""
    places = torch.arange(form.batch_shape.numel(), device=form.device).view(form.batch_shape)
    return (Term(source, places, torch.ones_like(places, dtype=torch.float64)[..., None]),)


def as_quotient(form: F, unit: Tensor, **stored: Tensor) -> F:
    """For `Form.divided`: the form with these stored tensors, and all else that is in its unit divided too."""
    quotient = form._replace(_rounded_to=None, **stored)
    if form.slack is not None:
        quotient.slack = keeping_support(form.slack / unit, form.slack)
    if form._unrounded is not None:
        quotient._unrounded = form.precise().divided(unit.double())
    return quotient


def as_negative(form: F, **stored: Tensor) -> F:
    """For `Form.__neg__`: the form with these stored tensors, and all else that has a sign negated too."""
    negative = form._replace(**stored)
    if form._unrounded is not None:
        negative._unrounded = -form._unrounded
    if form._terms is not None:
        negative._terms = tuple(term.negated() for term in form._terms)
    return negative


def mapped_alike(mapped: F, form: "Form", function: Callable[[Tensor], Tensor]) -> F:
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
    cast = form._cast(dtype)
    if form._unrounded is not None:
        is_rounding = form._rounded_to is not None and dtype in (torch.float32, torch.float64)
        rounded_to = torch.float32 if is_rounding else None
        return cast._replace(_terms=form._terms, _unrounded=form.precise(), _rounded_to=rounded_to)
    if dtype == torch.float64:
        return cast._replace(_terms=form._terms)
    return cast._replace(slack=None)  # a new form, about whose own numbers proofs then are


def unrounded_twin(form: "Form") -> "Form":
    """The unrounded numbers. A stored one that has been changed in place is no longer a rounding, and wins."""
    twin = form._unrounded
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


def exact_unit(form: "Form") -> Tensor:
    """The powers of four that bring float64 forms to a `magnitude` in [1, 4). Dividing by them is exact."""
    size = form.magnitude
    if form.slack is not None:
        size = size.maximum(form.slack)
    size = size.masked_fill(size == 0, torch.finfo(torch.float64).tiny)  # 0 may be a size that underflowed
    half_exponent = (torch.frexp(size).exponent - 1).div(2, rounding_mode="floor")
    return torch.exp2(2.0 * half_exponent.double())


def evaluation_error(form: "Form", x: Tensor, y: Tensor) -> Tensor:
    """For `Form.value_error`: the roundings in one term, times the sum of the terms' sizes (Higham, chapter 3)."""

    def of_terms(size: Callable[[Tensor], Tensor]) -> Tensor:
        tensors = [size(tensor) if tensor.is_floating_point() else tensor for tensor in form.tensors]
        return form.with_tensors(tensors)(size(x), size(y))

    of_unit_vectors = 2 * (form.m + form.n) + 16  # their lengths, in each of four factors, and a few to spare
    error = (form._roundings + of_unit_vectors) * EPS / 2 * of_terms(torch.abs)
    if form.slack is not None:
        error = error + form.slack
    if (error == 0).any():  # a term with a factor that is 0 cannot underflow
        return error + UNDERFLOW * of_terms(lambda tensor: tensor.sign().abs()).sign()
    return error + UNDERFLOW
