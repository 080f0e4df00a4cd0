"""The covariance tensor of matrix-valued samples."""

from typing import Self

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, largest_entry, locate, require_choice, require_nonnegative
from torchbiq._runtime import isolated
from torchbiq.forms.base import Form
from torchbiq.forms.exact import EPS, SMALLEST, cast_remainder, grouped_sums, require_normal
from torchbiq.forms.factored import FactoredForm, broadcast, checked_matrices
from torchbiq.forms.origin import Samples, layers
from torchbiq.forms.shrinkage import ledoit_wolf


class _SinglePrecisionCovariance(FactoredForm):
    """Keeps its samples, so that a proof is about their covariance and not about its rounding to float32."""

    _batched = (*FactoredForm._batched, "samples")

    def __init__(self, samples: Tensor, centred: Tensor, count: float) -> None:
        super().__init__(centred, centred.new_tensor(1 / count))
        self.samples, self.count = samples.detach().clone(), count

    def precise(self) -> Form:
        if self._unrounded is not None:
            return self._unrounded
        return FactoredForm(_centred(self.samples.double())[0], self.weights.detach().sign().double() / self.count)

    def divided(self, unit: Tensor) -> Self:
        return FactoredForm.divided(self._replace(_unrounded=self.precise()), unit)


def _centred(samples: Tensor, remainder: Tensor | None = None, shares: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Differences from the heaviest sample round in proportion to the spread, however large the mean is."""

    def heaviest(tensor: Tensor) -> Tensor:
        if shares is None:
            return tensor[..., :1, :, :]
        return tensor.expand_as(samples).take_along_dim(shares.argmax(-1)[..., None, None, None], -3)

    first = heaviest(samples.detach())
    centred = samples - first
    if remainder is not None:
        centred += (remainder.to(samples.device) - heaviest(remainder.to(samples.device))).to(centred)
    if shares is None:
        offset = centred.mean(-3, keepdim=True)
        return centred.sub_(offset), (first + offset).squeeze(-3)
    offset = (shares[..., None, :] @ centred.flatten(-2)).view_as(first)
    return centred - offset if shares.requires_grad else centred.sub_(offset), (first + offset).squeeze(-3)


def centre(samples: ArrayLike) -> tuple[Tensor, Tensor]:
    """Samples `(..., T, m, n)` less their mean, and that mean, `(..., m, n)`."""
    return _centred(checked_matrices(samples, "samples")[0])


def _in_range(centred: Tensor) -> Tensor:
    if not (finite := largest_entry(centred, 3).isfinite()).all():
        raise ValueError(f"The spread of the samples overflows {centred.dtype}{locate(~finite)}; rescale.")
    return centred


def _frequencies(weights: ArrayLike | None, samples: Tensor, correction: float) -> tuple[Tensor, Tensor]:
    """The checked weights `(..., T)`, and their sum less the correction with one rounding, `(..., 1)`."""
    given = broadcast(1.0 if weights is None else weights, "weights", samples.shape[:-2], samples.device).double()
    if (negative := (given < 0).any(-1)).any():
        raise ValueError(f"weights count samples, so cannot be negative{locate(negative)}. Subtract two covariances.")
    if weights is None:
        total = torch.full_like(given[..., :1], given.shape[-1] - correction)
    else:
        rest = [layer.double() for layer in layers(weights, given)[1:]]
        terms = torch.cat([given, *rest, torch.full_like(given[..., :1], -correction)], -1)
        problems = torch.arange(given.shape[:-1].numel(), device=given.device)
        total = grouped_sums(terms.flatten(), problems.repeat_interleave(terms.shape[-1]), len(problems))
        total = total.view(*given.shape[:-1], 1)
    if (bad := ~((total > 0) & (total + correction).isfinite())[..., 0]).any():
        raise ValueError(f"The weights must have a finite sum above correction={correction:g}{locate(bad)}.")
    return given, total


def _share(shrinkage: ArrayLike, centred: Tensor, frequencies: Tensor) -> Tensor:
    if isinstance(shrinkage, str):
        require_choice(shrinkage, ("auto",), "shrinkage, unless it is a number,")
        return ledoit_wolf(centred, frequencies)
    share = broadcast(shrinkage, "shrinkage", centred.shape[:-3], centred.device).double()
    if (bad := (share < 0) | (share > 1)).any():
        raise ValueError(f"shrinkage must lie in [0, 1]{locate(bad)}, or be 'auto'.")
    return share


@isolated
def _weighted(
    data: ArrayLike, samples: Tensor, correction: float, weights: ArrayLike | None, shrinkage: ArrayLike | None
) -> FactoredForm:
    """In float64, whatever the samples' precision."""
    frequencies, total = _frequencies(weights, samples, correction)
    shares = None if weights is None else frequencies / frequencies.sum(-1, keepdim=True)
    centred = _in_range(_centred(samples.double(), cast_remainder(data), shares)[0])
    form, share = FactoredForm(centred, frequencies / total), None
    require_normal(form.weights, frequencies > 0)
    if shrinkage is not None:
        share = _share(shrinkage, centred, frequencies)
        shift = share * (form.diagonal() / (form.m * form.n)).sum((-2, -1))
        form = FactoredForm(centred, (1 - share[..., None]) * form.weights, shift=shift)
        require_normal(form.weights, (frequencies > 0) & (share[..., None] < 1))
        underflow = form.stored * SMALLEST * (largest_entry(centred, 3) * share.detach().sign()).sign()
        form.slack = (form.entry_roundings + form.m * form.n) * EPS * shift.detach() + underflow
    counts = () if weights is None else layers(weights, frequencies)
    source = Samples(layers(data, samples), correction, counts, () if share is None else (share.detach(),))
    form._terms = form._one_term(source)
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
    """
    tensor, given = checked_matrices(samples, "samples")
    if (correction := require_nonnegative(correction, "correction")) >= (count := tensor.shape[-3]) and weights is None:
        raise ValueError(f"correction={correction:g} needs more than the {count} samples given.")
    form: FactoredForm
    if weights is not None or shrinkage is not None:
        form = _weighted(samples, given, correction, weights, shrinkage)
        if tensor.dtype == torch.float64:
            return form
        single = FactoredForm(_in_range(form.factors.float()), form.weights, shift=form.shift)
        return single._replace(_unrounded=form.precise(), _terms=form._terms)
    centred = _in_range(_centred(tensor, cast_remainder(samples))[0])
    if tensor.dtype == torch.float32:
        form = _SinglePrecisionCovariance(given, centred, count - correction)
        given = form.samples
    else:
        form = FactoredForm(centred, 1 / (count - correction))
    form._terms = form._one_term(Samples(layers(samples, given), correction))
    return form
