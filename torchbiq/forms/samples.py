"""The covariance tensor of matrix-valued samples."""

from typing import Self

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, largest_entry, locate, require_nonnegative
from torchbiq.forms.base import Form
from torchbiq.forms.exact import cast_remainder
from torchbiq.forms.factored import FactoredForm, checked_matrices
from torchbiq.forms.origin import Samples, layers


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


def _centred(samples: Tensor, remainder: Tensor | None = None) -> tuple[Tensor, Tensor]:
    # Differences from the first sample round in proportion to the spread, however large the mean is.
    first = samples[..., :1, :, :].detach()
    centred = samples - first
    if remainder is not None:
        centred += (remainder - remainder[..., :1, :, :]).to(centred)
    offset = centred.mean(-3, keepdim=True)
    return centred.sub_(offset), (first + offset).squeeze(-3)


def centre(samples: ArrayLike) -> tuple[Tensor, Tensor]:
    """Samples `(..., T, m, n)` less their mean, and that mean, `(..., m, n)`."""
    return _centred(checked_matrices(samples, "samples")[0])


def covariance(samples: ArrayLike, correction: float = 0) -> FactoredForm:
    """The covariance tensor of matrix-valued samples, Qi-Cui (3): `f(x, y)` is the variance of `xᵀXy`.

    Args:
        samples: `(..., T, m, n)`.
        correction: the sum is divided by `T - correction`; 1 gives the unbiased estimate.

    Returns:
        A factored form with batch shape `(...)`, differentiable with respect to the samples.
    """
    tensor, given = checked_matrices(samples, "samples")
    centred, _ = _centred(tensor, cast_remainder(samples))
    count, finite = centred.shape[-3], largest_entry(centred, 3).isfinite()
    if not finite.all():
        raise ValueError(f"The spread of the samples overflows {centred.dtype}{locate(~finite)}; rescale.")
    if (correction := require_nonnegative(correction, "correction")) >= count:
        raise ValueError(f"correction={correction:g} needs more than the {count} samples given.")
    form: FactoredForm
    if tensor.dtype == torch.float32:
        form = _SinglePrecisionCovariance(given, centred, count - correction)
        given = form.samples
    else:
        form = FactoredForm(centred, 1 / (count - correction))
    form._terms = form._one_term(Samples(layers(samples, given), correction))
    return form
