"""The covariance tensor of matrix-valued samples, which in a captured graph is one operator."""

from typing import Any, cast

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._operators import as_scalar, differentiable_operator
from torchbiq._torch_compat import is_capturing
from torchbiq.forms.factored import FactoredForm
from torchbiq.forms.floating_point import cast_remainder
from torchbiq.forms.origin import Samples
from torchbiq.forms.overflow import Overflow
from torchbiq.forms.rounding import one_term
from torchbiq.forms.samples import _SinglePrecisionCovariance, eager_covariance


def _can_capture(samples: object, weights: object, shrinkage: object) -> bool:
    if not (is_capturing() and isinstance(samples, Tensor)):
        return False
    is_plain = samples.layout == torch.strided and samples.is_floating_point() and samples.ndim >= 3
    options = [option for option in (weights, shrinkage) if option is not None]
    return is_plain and all(isinstance(option, (Tensor, int, float, str)) for option in options)


def _run(
    given: list[Tensor], _: list[Tensor], correction: float, has_weights: bool, rule: str | None
) -> tuple[list[Tensor], list[Tensor]]:
    """The form's stored tensors; and with weights or shrinkage, its slack, the intensity and any float64 twin."""
    samples, *options = given
    weights = options.pop(0) if has_weights else None
    if weights is not None and cast_remainder(weights) is not None:
        raise ValueError("float64 cannot hold these weights; round them first.")
    form = eager_covariance(samples, correction, weights, options[0] if options else rule)
    if len(given) == 1 and rule is None:
        return form._squares, []
    precise = cast(FactoredForm, form._unrounded or form)
    zeros = torch.zeros_like(form.magnitude, dtype=torch.float64)
    slack = zeros if precise.slack is None else precise.slack
    (intensity,) = cast(Samples, form.terms()[0].source).shrinkage or (zeros,)
    return form._squares, [slack, intensity, *([] if precise is form else precise._squares)]


def _fake(
    given: list[Tensor], _: list[Tensor], correction: float, has_weights: bool, rule: str | None
) -> tuple[list[Tensor], list[Tensor]]:
    samples = given[0]
    shapes = [samples.shape, samples.shape[:-2]]
    if len(given) > 1 + has_weights or rule is not None:
        shapes.append(samples.shape[:-3])
    stored = [samples.new_empty(shape) for shape in shapes]
    if len(given) == 1 and rule is None:
        return stored, []
    twin = [] if samples.dtype == torch.float64 else shapes
    return stored, [samples.new_empty(shape, dtype=torch.float64) for shape in [samples.shape[:-3]] * 2 + twin]


_COVARIANCE = differentiable_operator("covariance", ["float correction", "bool has_weights", "str? rule"], _run, _fake)


def _captured_covariance(data: Any, correction: float, weights: Any, shrinkage: Any) -> FactoredForm:
    """The form that `eager_covariance` makes, with all that a proof needs of it, since it may leave the graph."""
    samples = real_tensor(data, "samples")
    rule = shrinkage if isinstance(shrinkage, str) else None
    options = [option for option in (weights, None if rule else shrinkage) if option is not None]
    options = [option if isinstance(option, Tensor) else as_scalar(option) for option in options]
    stored, known = _COVARIANCE([samples, *options], [], correction, weights is not None, rule)

    given = samples.detach()
    frequencies: tuple[Tensor, ...] = ()
    if weights is not None:
        frequencies = (options[0].detach().to(given.device, torch.float64).expand(given.shape[:-2]),)
    form: FactoredForm
    if not known and samples.dtype == torch.float32:
        given = given.clone()
        form = _SinglePrecisionCovariance.of(*stored, samples=given, count=given.shape[-3] - float(correction))
    else:
        form = FactoredForm._unchecked(*stored)
    if len(known) > 2:
        form._unrounded = FactoredForm._unchecked(*known[2:])
        form._unrounded.slack = known[0]
        form._rounded_to = torch.float32
    elif known:
        form.slack = known[0]
    intensity = () if shrinkage is None else (known[1],)
    form._terms = one_term(form, Samples((given,), float(correction), frequencies, intensity))
    return form


def covariance(
    samples: ArrayLike, correction: float = 0, *, weights: ArrayLike | None = None, shrinkage: ArrayLike | None = None
) -> FactoredForm:
    """The covariance tensor of matrix-valued samples, Qi-Cui (3): `f(x, y)` is the variance of `xᵀXy`.

    With fewer than `m + n` samples its smallest M-eigenvalue is usually 0, whatever the data. `shrinkage` lifts it.

    Args:
        samples: `(..., T, m, n)`.
        correction: the sum is divided by `T - correction`; 1 gives the unbiased estimate.
        weights: how often each sample counts, broadcast to `(..., T)`. Their sum then stands for T.
        shrinkage: s in [0, 1], broadcast to `(...)`, or "auto" for Ledoit and Wolf's. The result is
            `(1 - s) Σ + s (tr Σ / mn) I`, with the second term held as the form's `shift`.

    Returns:
        A factored form with batch shape `(...)`, differentiable in the samples, the weights and the shrinkage.

    Example:
        >>> sample = torch.tensor([[3.0, 0.0], [0.0, 1.0]])
        >>> A = tb.covariance(torch.stack([sample, -sample]))
        >>> round(tb.m_eig(A, "largest").value.item(), 4)
        9.0
    """
    overflow = Overflow(samples, weights, shrinkage)
    samples = overflow.set_aside(samples, 3)
    weights = overflow.set_aside(weights, 1, stand_in=1.0)
    shrinkage = overflow.set_aside(shrinkage, 0)
    compute = _captured_covariance if _can_capture(samples, weights, shrinkage) else eager_covariance
    return overflow.marked_form(compute(samples, correction, weights, shrinkage))
