"""Sums and multiples of forms.

A result is stored rounded, in the cheapest kind that holds it. So that a proof is about the exact result, it also
carries a float64 twin if it is float32, a `slack` that bounds the rounding, and its operands' `terms`.
"""

from collections.abc import Callable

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
from torchbiq.forms.overflow import Overflow
from torchbiq.forms.sparse import SparseForm

_MOST_OPERANDS = 64  # that a form remembers, so that a running mean does not hold on to all of its past
_ROUNDED_UP = 1 + 4 * EPS  # covers the rounding of the few operations that make a slack

Operation = Callable[[Tensor, Tensor], Tensor]  #: a product or a quotient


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


def stored_multiple(form: Form, number: Tensor, apply: Operation = torch.mul) -> Form:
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
    """`stored`, with what a proof needs to know of the exact result."""
    if sum(len(term.powers) for term in terms) > 2 * _MOST_OPERANDS:  # an operand mostly brings a factor with it
        terms = ()
    if twin is not None:
        stored = _rounding_of(twin, stored)
    if twin is None or stored.dtype == torch.float64:
        return stored._replace(_unrounded=None, slack=slack, _terms=terms)
    return stored._replace(_unrounded=twin._replace(slack=slack), _rounded_to=stored.dtype, slack=None, _terms=terms)


def summand(A: FormLike) -> Form:
    """`as_form`, with advice for a plain number, and NaN for an overflow."""
    if isinstance(A, Form):
        return A
    if np.ndim(A) == 0:
        raise ValueError(
            "What is added to a form must have shape (..., m, n, m, n), and this is a number. "
            "To add c to every M-eigenvalue, add c * identity(m, n)."
        )
    overflow = Overflow(A)
    return overflow.marked_form(as_form(overflow.set_aside(A)))


def add(first: Form, second: Form) -> Form:
    overflow = Overflow(first, second)
    a, b = paired(overflow.set_aside(first), overflow.set_aside(second))
    dtype = torch.promote_types(a.dtype, b.dtype)
    stored = stored_sum(a._cast(dtype), b._cast(dtype))

    precise_a = a.precise()
    precise_b = b.precise()
    twin = None
    if not (_is_precise(a) and _is_precise(b)):
        twin = stored_sum(precise_a, precise_b)
    precise = twin or stored.detach()

    # The operands' own errors, and then the rounding of the sum. Factors are only joined, which rounds nothing.
    kind = _kind(precise)
    slack = _error_as(kind, a, precise_a) + _error_as(kind, b, precise_b)
    if kind is not FactoredForm:
        slack = slack + _rounding(precise)

    terms_a = a.terms()
    terms_b = b.terms()
    terms = terms_a + terms_b if terms_a and terms_b else ()  # an operand that has forgotten its numbers has none
    return overflow.marked_form(_result(stored, twin, slack * _ROUNDED_UP, terms))


def _scalars(data: ArrayLike, form: Form, overflow: Overflow) -> Tensor:
    number = real_tensor(data, "The factor of a form").to(form.device, torch.float64)
    if number.shape[-4:] == (1, 1, 1, 1):  # shaped to multiply the entries
        number = number[..., 0, 0, 0, 0]
    elif number.shape[-4:] == form.shape[-4:] and number.shape != form.batch_shape:
        raise TypeError("A form is multiplied by a number for each problem. For entry by entry, use A.to_dense().")
    number = overflow.set_aside(number, 0, stand_in=1.0)
    require_finite(number[..., None], 1, "The factor of a form")
    if cast_remainder(data) is not None:
        raise ValueError("float64 cannot hold this factor of a form; round it first.")
    require_broadcast(A=form.batch_shape, c=number.shape)
    return torch.broadcast_tensors(number, form.magnitude)[0]


def _slack_of_multiple(product: Form, operand: Form, error: Tensor, number: Tensor, apply: Operation) -> Tensor:
    """For the float64 `product` of a `number` and an `operand` that was off by `error`."""
    size = number.abs()
    is_power_of_two = torch.frexp(size).mantissa == 0.5  # and so rounds nothing
    slack = apply(error, size) + _rounding(product) * ~is_power_of_two

    # Even a power of two loses digits if it takes a number into underflow.
    shrinks = (apply(torch.ones_like(size), size) < 1) & (size != 0)
    may_underflow = shrinks & (operand.magnitude + error > 0)
    slack = slack * _ROUNDED_UP + product.stored * SMALLEST * may_underflow.double()

    # A weight's loss counts as many times as its factor is large.
    if isinstance(product, FactoredForm) and isinstance(operand, FactoredForm):
        is_nonzero = (operand.weights != 0) & (size != 0)[..., None]
        underflow = product._underflow_error(is_nonzero)
        if underflow is not None:
            slack = slack + underflow
    return slack


def scale(given: Form, data: ArrayLike, power: int) -> Form:
    """`given` times the numbers `data` if `power` is 1, and over them if it is -1."""
    apply = torch.mul if power > 0 else torch.div
    overflow = Overflow(given, data)
    given = overflow.set_aside(given)
    number = _scalars(data, given, overflow)
    constant = number.detach()
    if power < 0 and not constant.all():
        raise ValueError(f"A form is divided by 0{locate(constant == 0)}.")
    form = expanded(given, number.shape)
    stored = stored_multiple(form, number, apply)

    operand = form.precise()
    twin = None
    if not _is_precise(form):
        twin = stored_multiple(operand, constant, apply)
    product = twin or stored.detach()

    error = _error_as(_kind(product), form, operand)
    slack = _slack_of_multiple(product, operand, error, constant, apply)
    terms = tuple(term.times(constant, power) for term in form.terms())
    return overflow.marked_form(_result(stored, twin, slack, terms))
