"""Sums and multiples of forms.

A result is stored rounded, in the cheapest kind that holds it. So that a proof is about the exact result, it also
carries a float64 twin if it is float32, a `slack` that bounds the rounding, and its operands' `terms`.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import locate, require_broadcast, require_finite
from torchbiq.forms.base import Form
from torchbiq.forms.convert import FormLike, as_form
from torchbiq.forms.dense import DenseForm
from torchbiq.forms.factored import FactoredForm
from torchbiq.forms.floating_point import EPS, SMALLEST, cast_remainder
from torchbiq.forms.origin import Term
from torchbiq.forms.sparse import SparseForm

_MOST_OPERANDS = 64  # that a form remembers, so that a running mean does not hold on to all of its past


def expanded(form: Form, batch: torch.Size) -> Form:
    axes = len(form.batch_shape)
    return form if batch == form.batch_shape else form._map(lambda tensor: tensor.expand(*batch, *tensor.shape[axes:]))


def paired(first: Form, second: Form) -> tuple[Form, Form]:
    """Two forms of one size and device, with their batches broadcast."""
    if (first.m, first.n, first.device) != (second.m, second.n, second.device):
        raise ValueError(f"{first!r} on {first.device} and {second!r} on {second.device} differ in (m, n) or device.")
    require_broadcast(A=first.batch_shape, B=second.batch_shape)
    batch = torch.broadcast_tensors(first.magnitude, second.magnitude)[0].shape
    return expanded(first, batch), expanded(second, batch)


def _kind(form: Form) -> type[Form]:
    return next((kind for kind in (FactoredForm, SparseForm) if isinstance(form, kind)), DenseForm)


def _sparse(indices: Tensor, values: Tensor, shape: torch.Size) -> Form:
    """From the padded lists `(..., 4, nnz)` and `(..., nnz)`."""
    places = torch.ones_like(values, dtype=torch.bool).nonzero().T[:-1]
    return SparseForm(torch.cat([places, indices.movedim(-2, 0).flatten(1)]), values.flatten(), shape)


def stored_sum(a: Form, b: Form) -> Form:
    """The rounded sum of `paired` forms of one dtype."""
    if isinstance(a, FactoredForm) and isinstance(b, FactoredForm):
        shifts = [form.shift for form in (a, b) if form.shift is not None]
        factors = torch.cat([a.factors, b.factors], -3)
        weights = torch.cat([a.weights, b.weights], -1)
        return FactoredForm(factors, weights, shift=sum(shifts) if shifts else None)
    if isinstance(a, SparseForm) and isinstance(b, SparseForm):
        return _sparse(torch.cat([a.indices, b.indices], -1), torch.cat([a.values, b.values], -1), a.shape)
    return DenseForm(_in_range(a.to_dense() + b.to_dense(), 4))


def stored_multiple(form: Form, number: Tensor, apply: Callable[[Tensor, Tensor], Tensor] = torch.mul) -> Form:
    """Each form times its float64 `number`, `(...)`, rounded."""

    def times(tensor: Tensor, axes: int) -> Tensor:
        return _in_range(apply(tensor.double(), number[(..., *[None] * axes)]).to(tensor.dtype), axes)

    if isinstance(form, FactoredForm):
        shift = None if form.shift is None else times(form.shift[..., None], 1)[..., 0]
        return FactoredForm(form.factors, times(form.weights, 1), shift=shift)
    if isinstance(form, SparseForm):
        return form._replace(values=times(form.values, 1), _unrounded=None)._measured()
    return DenseForm(times(form.to_dense(), 4))


def _in_range(result: Tensor, axes: int) -> Tensor:
    if not (finite := result.isfinite().flatten(-axes).all(-1)).all():
        raise ValueError(f"The result overflows {result.dtype}{locate(~finite)}; rescale.")
    return result


def _rounding(form: Form) -> Tensor:
    """What a rounding of each stored number can do to a value, or to a row sum of the unfolding."""
    grain = SMALLEST * form.magnitude.sign()
    return min(form.m * form.n, form.stored) * (EPS * form.magnitude + grain)


def _slack(form: Form) -> Tensor:
    return torch.zeros_like(form.magnitude) if form.slack is None else form.slack


def _error_as(kind: type[Form], given: Form, precise: Form) -> Tensor:
    """How far an operand, as a form of that kind, is from the numbers that it was made of."""
    if isinstance(precise, FactoredForm) and kind is FactoredForm:  # the sum's own margins allow for its factors
        return _slack(precise) if precise.shift is None else _slack(precise) + EPS * precise.shift.abs()
    if _kind(precise) is SparseForm or type(precise) is DenseForm:
        return _slack(precise) if given._terms is None or precise.slack is not None else _rounding(precise)
    flat, unit = precise.normalised()
    return _slack(precise) + _rounding(precise) + (flat.entry_error() * unit).view(precise.batch_shape) + SMALLEST


def _is_precise(form: Form) -> bool:
    return form.dtype == torch.float64 and form._unrounded is None and type(form) is _kind(form)


def _rounding_of(twin: Form, stored: Form) -> Form:
    """The twin's numbers in the precision of `stored`, and with its gradient. They are the nearest to the result."""
    tensors = []
    for own, exact in zip(stored.tensors, twin.tensors, strict=True):
        rounded = exact.to(own.dtype, copy=exact.is_floating_point())
        tensors.append(rounded + (own - own.detach()) if own.requires_grad else rounded)
    return stored.with_tensors(tensors)._measured()


def _result(stored: Form, twin: Form | None, slack: Tensor, terms: tuple[Term, ...]) -> Form:
    remembered = terms if sum(len(term.powers) for term in terms) <= 2 * _MOST_OPERANDS else ()
    if twin is None or stored.dtype == torch.float64:
        nearest = stored if twin is None else _rounding_of(twin, stored)
        return nearest._replace(_unrounded=None, slack=slack, _terms=remembered)
    return _rounding_of(twin, stored)._replace(
        _unrounded=twin._replace(slack=slack), _rounded_to=stored.dtype, slack=None, _terms=remembered
    )


def summand(A: FormLike) -> Form:
    """`as_form`, with advice for a plain number."""
    if not isinstance(A, Form) and np.ndim(A) == 0:
        raise ValueError(
            "What is added to a form must have shape (..., m, n, m, n), and this is a number. "
            "To add c to every M-eigenvalue, add c * identity(m, n)."
        )
    return as_form(A)


def add(first: Form, second: Form) -> Form:
    a, b = paired(first, second)
    dtype = torch.promote_types(a.dtype, b.dtype)
    exact = (a.precise(), b.precise())
    stored = stored_sum(a._cast(dtype), b._cast(dtype))
    twin = None if _is_precise(a) and _is_precise(b) else stored_sum(*exact)
    total = twin or stored.detach()
    slack = _error_as(_kind(total), a, exact[0]) + _error_as(_kind(total), b, exact[1])
    slack = slack if isinstance(total, FactoredForm) else slack + _rounding(total)
    terms = a.terms(), b.terms()
    return _result(stored, twin, slack * (1 + 4 * EPS), terms[0] + terms[1] if all(terms) else ())


def _scalars(data: ArrayLike, form: Form) -> Tensor:
    number = real_tensor(data, "The factor of a form").to(form.device, torch.float64)
    if number.shape[-4:] == (1, 1, 1, 1):  # shaped to multiply the entries
        number = number[..., 0, 0, 0, 0]
    elif number.shape[-4:] == form.shape[-4:] and number.shape != form.batch_shape:
        raise TypeError("A form is multiplied by a number for each problem. For entry by entry, use A.to_dense().")
    require_finite(number[..., None], 1, "The factor of a form")
    if cast_remainder(data) is not None:
        raise ValueError("float64 cannot hold this factor of a form; round it first.")
    require_broadcast(A=form.batch_shape, c=number.shape)
    return torch.broadcast_tensors(number, form.magnitude)[0]


def scale(given: Form, data: ArrayLike, power: int) -> Form:
    """`given` times the numbers `data` if `power` is 1, and over them if it is -1."""
    number = _scalars(data, given)
    apply = torch.mul if power > 0 else torch.div
    form = expanded(given, number.shape)
    fixed = number.detach()
    if power < 0 and not fixed.all():
        raise ValueError(f"A form is divided by 0{locate(fixed == 0)}.")
    stored = stored_multiple(form, number, apply)
    exact = form.precise()
    twin = None if _is_precise(form) else stored_multiple(exact, fixed, apply)
    total = twin or stored.detach()
    error = _error_as(_kind(total), form, exact)
    slack = apply(error, fixed.abs()) + _rounding(total) * (fixed.frexp().mantissa.abs() != 0.5)
    shrinks = (apply(torch.ones_like(fixed), fixed.abs()) < 1) & (fixed != 0) & (exact.magnitude + error > 0)
    slack = slack * (1 + 4 * EPS) + total.stored * SMALLEST * shrinks.double()
    if isinstance(total, FactoredForm):
        underflow = total._underflow_error((cast(FactoredForm, exact).weights != 0) & (fixed != 0)[..., None])
        slack = slack if underflow is None else slack + underflow
    return _result(stored, twin, slack, tuple(term.times(fixed, power) for term in form.terms()))
