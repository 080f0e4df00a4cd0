"""Weighted sums of squares of bilinear forms (Qi-Cui Prop. 2.3), and the covariance tensor."""

from typing import Self

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, chunks, largest_entry, locate, real_tensor, require_finite, require_nonnegative
from torchbiq._runtime import isolated
from torchbiq.forms.base import BiquadraticKernel, Form, divisor
from torchbiq.forms.dense_kernels import dense_kernel


class FactoredForm(Form):
    """`f(x, y) = Σ_t weights[t] (xᵀ factors[t] y)²`.

    Args:
        factors: `(..., T, m, n)`.
        weights: broadcast to `(..., T)`; of either sign. All ones by default.
    """

    _batched: tuple[str, ...] = ("factors", "weights")

    def __init__(self, factors: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.factors = _matrices(factors, "factors")
        self.m, self.n = self.factors.shape[-2:]
        given = real_tensor(1.0 if weights is None else weights, "weights").to(self.factors)
        try:
            self.weights = given.expand(self.factors.shape[:-2])
        except RuntimeError:
            raise ValueError(
                f"weights of shape {tuple(given.shape)} do not broadcast to {tuple(self.factors.shape[:-2])}."
            ) from None
        require_finite(self.weights, 1, "weights")
        self.scale = self._largest_entry()
        if not self.scale.isfinite().all():
            raise ValueError(f"The squares overflow {self.dtype}{locate(~self.scale.isfinite())}; rescale.")

    @isolated
    @torch.no_grad()
    def _largest_entry(self) -> Tensor:
        scale = largest_entry(self.diagonal(), 2)
        # With weights of one sign the unfolding is semidefinite, so its largest entry is on the diagonal.
        if ((self.weights > 0).any(-1) & (self.weights < 0).any(-1)).any():
            rows = self.factors.flatten(-2)
            for part in chunks(rows.shape[-1], 8 * rows.shape[-1] * scale.numel()):
                block = (self.weights[..., None] * rows[..., part]).mT @ rows
                scale = torch.maximum(scale, largest_entry(block, 2))
        return scale

    @property
    def stored(self) -> int:
        return self.factors.shape[-3] * self.m * self.n

    @property
    def _dense_is_cheaper(self) -> bool:
        """Whether the dense matrix is both faster to apply and small enough to be worth building."""
        return self.m * self.n <= min(2 * self.factors.shape[-3], 4096)

    @property
    def cost(self) -> int:
        return (self.m * self.n) ** 2 if self._dense_is_cheaper else super().cost

    def _dense(self) -> Tensor:
        rows = self.factors.flatten(-2)
        parts = chunks(rows.shape[-2], 8 * rows.shape[-1] * self.scale.numel(), 2**22)
        if rows.shape[-1] ** 2 * self.scale.numel() > 2**18:
            parts = iter([slice(None)])  # the running sum would cost more than the cache saves
        blocks = (rows[..., p, :].mT @ (self.weights[..., p, None] * rows[..., p, :]) for p in parts)
        matrix = sum(blocks, start=next(blocks))
        return (matrix / 2 + matrix.mT / 2).reshape(self.shape)

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        z = (x[..., :, None] * y[..., None, :]).flatten(-2)
        bilinear = torch.einsum("...tp,...p->...t", self.factors.flatten(-2), z)
        return (self.weights * bilinear * bilinear).sum(-1)

    def __neg__(self) -> Self:
        return self._replace(weights=-self.weights)

    def divided(self, unit: Tensor) -> Self:
        return self._replace(factors=self.factors / unit.sqrt()[..., None, None, None], scale=self.scale / unit)

    def diagonal(self) -> Tensor:
        total = self.factors.new_zeros(*self.factors.shape[:-3], self.m, self.n)
        for part in chunks(self.factors.shape[-3], 16 * total.numel(), 2**21):
            factors = self.factors[..., part, :, :]
            total = total + (self.weights[..., part, None, None] * factors * factors).sum(-3)
        return total

    def kernel(self) -> BiquadraticKernel:
        form = self.detach()
        if self._dense_is_cheaper:
            return dense_kernel(form._dense(), self.scale)
        return FactoredKernel(form.factors, form.weights, self.scale)


class FactoredKernel(BiquadraticKernel):
    """Applies the factors themselves, so the `(mn)²` array is never built."""

    _batched = ("factors", "signs")

    def __init__(self, factors: Tensor, weights: Tensor, scale: Tensor) -> None:
        _, count, m, n = factors.shape
        self.sizes = (m, n)
        self.workspace = 3 * count * max(m, n)
        self.unit, self.shift = divisor(scale), torch.zeros_like(scale)
        self.factors = factors * (weights.abs().sqrt() / self.unit.sqrt()[:, None])[..., None, None]
        self.signs = weights.sign()[..., None, None]

    def _times_y(self, y: Tensor) -> Tensor:
        return (self.factors.flatten(1, 2) @ y).unflatten(1, self.factors.shape[1:3])

    def _times_x(self, x: Tensor) -> Tensor:
        return self.factors.mT @ x[:, None]

    def _weighted(self, rows: Tensor, vector: Tensor) -> Tensor:
        return self.signs * (rows * vector[:, None]).sum(2, keepdim=True)

    def _polarised(self, first: Tensor, second: Tensor | None, vector: Tensor) -> Tensor:
        if second is None:
            return (first * self._weighted(first, vector)).sum(1)
        return (first * self._weighted(second, vector) + second * self._weighted(first, vector)).sum(1) / 2

    def along_x(self, x: Tensor, y: Tensor, y2: Tensor) -> Tensor:
        return self._polarised(self._times_y(y), None if y2 is y else self._times_y(y2), x)

    def along_y(self, y: Tensor, x: Tensor, x2: Tensor) -> Tensor:
        return self._polarised(self._times_x(x), None if x2 is x else self._times_x(x2), y)

    def blocks(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        left, right = self._times_y(y), self._times_x(x)
        own = self._weighted(left, x)[:, :, 0].mT @ self.factors.flatten(2)
        left, right, signs = left.movedim(-1, 1), right.movedim(-1, 1), self.signs.movedim(-1, 1)
        mixed = left.mT @ (signs * right) + own.unflatten(-1, self.sizes)
        return left.mT @ (signs * left), mixed, right.mT @ (signs * right)

    def ceiling(self) -> Tensor:
        rows = (self.factors * (self.signs > 0)).flatten(2)
        gram = rows @ rows.mT if rows.shape[1] <= rows.shape[2] else rows.mT @ rows
        return torch.linalg.eigvalsh(gram)[:, -1]


class _SinglePrecisionCovariance(FactoredForm):
    """Keeps its samples, so that a proof is about their covariance and not about its rounding to float32."""

    _batched = (*FactoredForm._batched, "samples")

    def __init__(self, samples: Tensor, centred: Tensor, count: float) -> None:
        super().__init__(centred, 1 / count)
        self.samples, self.count = samples.detach().clone(), count

    def precise(self) -> Form:
        return FactoredForm(centre(self.samples.double())[0], self.weights.detach().sign().double() / self.count)


def _matrices(data: ArrayLike, name: str) -> Tensor:
    tensor = real_tensor(data, name)
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise ValueError(f"{name} must have shape (..., T, m, n) with T, m, n >= 1, not {tuple(tensor.shape)}.")
    require_finite(tensor, 3, name)
    return tensor


def centre(samples: ArrayLike) -> tuple[Tensor, Tensor]:
    """Samples `(..., T, m, n)` less their mean, and that mean, `(..., m, n)`."""
    tensor = _matrices(samples, "samples")
    rough = tensor.detach().mean(-3, keepdim=True)
    centred = tensor - rough
    rest = centred.mean(-3, keepdim=True)  # what rounding left of a large mean
    return centred.sub_(rest), (rough + rest).squeeze(-3)


def covariance(samples: ArrayLike, correction: float = 0) -> FactoredForm:
    """The covariance tensor of matrix-valued samples, Qi-Cui (3): `f(x, y)` is the variance of `xᵀXy`.

    Args:
        samples: `(..., T, m, n)`.
        correction: the sum is divided by `T - correction`; 1 gives the unbiased estimate.

    Returns:
        A factored form with batch shape `(...)`, differentiable with respect to the samples.
    """
    tensor = _matrices(samples, "samples")
    centred, _ = centre(tensor)
    count = centred.shape[-3]
    if require_nonnegative(correction, "correction") >= count:
        raise ValueError(f"correction={correction} needs more than the {count} samples given.")
    if tensor.dtype == torch.float32:
        return _SinglePrecisionCovariance(tensor, centred, count - correction)
    return FactoredForm(centred, 1 / (count - correction))
