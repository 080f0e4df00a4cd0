"""Forms stored entry by entry, and their packed kernel."""

from typing import Self

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, real_tensor, require_finite
from torchbiq.forms.base import BiquadraticKernel, Form, bilinear_size, divisor


class DenseForm(Form):
    """Forms given by their entries, `(..., m, n, m, n)`. No symmetry is assumed."""

    _batched = ("entries",)

    def __init__(self, entries: ArrayLike) -> None:
        self.entries = real_tensor(entries, "A")
        self.m, self.n = bilinear_size(self.entries.shape)
        self.scale = require_finite(self.entries, 4, "A")

    @property
    def stored(self) -> int:
        return (self.m * self.n) ** 2

    @property
    def cost(self) -> int:
        return self.stored

    def _dense(self) -> Tensor:
        return self.entries

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        z = (x[..., :, None] * y[..., None, :]).flatten(-2)
        return (torch.einsum("...pq,...q->...p", unfold(self.entries), z) * z).sum(-1)

    def __neg__(self) -> Self:
        return self._replace(entries=-self.entries)

    def divided(self, unit: Tensor) -> Self:
        return self._replace(entries=self.entries / unit[..., None, None, None, None], scale=self.scale / unit)

    def diagonal(self) -> Tensor:
        return torch.einsum("...ijij->...ij", self.entries)

    def kernel(self) -> "PackedKernel":
        return PackedKernel(self.entries.detach(), self.scale)


def unfold(entries: Tensor) -> Tensor:
    """`(..., m, n, m, n)` as a matrix `(..., mn, mn)`."""
    return entries.flatten(-2).flatten(-3, -2)


def triangle(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The rows and columns of an upper triangle, and each entry's place in it, `(size, size)`."""
    rows, columns = torch.triu_indices(size, size, device=device)
    index = torch.arange(size, device=device)
    low, high = torch.minimum(index[:, None], index), torch.maximum(index[:, None], index)
    return rows, columns, low * (2 * size - low - 1) // 2 + high


class PackedKernel(BiquadraticKernel):
    """`f = pack(xxᵀ)ᵀ M pack(yyᵀ)` on upper triangles: half the flops and a quarter of the storage.

    The mean of the diagonal is taken out as `shift`, so that float32 spends its digits on what varies.
    """

    _batched = ("matrix",)

    def __init__(self, entries: Tensor, scale: Tensor) -> None:
        self.sizes = m, n = entries.shape[1], entries.shape[2]
        self.workspace = 2 * (m * m + n * n)
        self.x_rows, self.x_columns, self.x_places = triangle(m, entries.device)
        self.y_rows, self.y_columns, self.y_places = triangle(n, entries.device)
        x_diagonal = (self.x_rows == self.x_columns).to(entries.dtype)[:, None]
        y_diagonal = (self.y_rows == self.y_columns).to(entries.dtype)[:, None]
        self.x_weights, self.y_weights = 2 - x_diagonal, 2 - y_diagonal

        size = divisor(scale)
        i, k, j, l = self.x_rows[:, None], self.x_columns[:, None], self.y_rows, self.y_columns
        flat = entries.flatten(1)
        total = entries.new_zeros(len(entries), len(i) * len(j))
        for a, c in ((i, k), (k, i)):
            for b, d in ((j, l), (l, j)):
                index = ((a * n * m + c) * n + (b * m * n + d)).view(1, -1)
                total.addcdiv_(flat.gather(1, index.expand_as(total)), size[:, None])
        identity = (x_diagonal * y_diagonal.mT).flatten()
        mean = total @ identity / (m * n)
        total.addr_(mean, identity, alpha=-1)
        spread = total.abs().amax(1).clamp_min(torch.finfo(entries.dtype).eps)
        self.matrix = total.div_(spread[:, None]).view(len(entries), len(i), len(j))
        self.shift = size * (mean / 4)
        self.unit = (size * (spread / 4)).clamp_min(torch.finfo(entries.dtype).tiny * 2**-20)

    def along_x(self, x: Tensor, y: Tensor, y2: Tensor) -> Tensor:
        packed = _pack(y, y2, self.y_rows, self.y_columns, self.y_weights)
        return (_unpack(self.matrix @ packed, self.x_places) * x[:, None]).sum(2)

    def along_y(self, y: Tensor, x: Tensor, x2: Tensor) -> Tensor:
        packed = _pack(x, x2, self.x_rows, self.x_columns, self.x_weights)
        return (_unpack(self.matrix.mT @ packed, self.y_places) * y[:, None]).sum(2)

    def blocks(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n = self.sizes[1]
        index = self.y_places.view(1, 1, -1).expand(*self.matrix.shape[:2], -1)
        half = self.matrix.gather(2, index).unflatten(2, (n, n)).flatten(1, 2) @ y
        half = _unpack(half.unflatten(1, (-1, n)), self.x_places)  # Σ_l a[i,j,k,l] y[l], as (P, i, k, j, S)
        xx = (half * y[:, None, None]).sum(3)
        xy = 2 * (half * x[:, None, :, None]).sum(2)
        yy = _unpack(self.matrix.mT @ _pack(x, x, self.x_rows, self.x_columns, self.x_weights), self.y_places)
        return xx.movedim(-1, 1), xy.movedim(-1, 1), yy.movedim(-1, 1)

    def ceiling(self) -> Tensor:
        entries = self.matrix[:, self.x_places[:, None, :, None], self.y_places[:, None, :]]
        return torch.linalg.eigvalsh(unfold(entries))[:, -1]


def _pack(a: Tensor, b: Tensor, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
    """The upper triangle of the symmetric part of `abᵀ`, with entries off the diagonal doubled."""
    product = a.index_select(1, rows) * b.index_select(1, columns)
    if a is not b:
        product = (product + a.index_select(1, columns) * b.index_select(1, rows)) / 2
    return product * weights


def _unpack(packed: Tensor, places: Tensor) -> Tensor:
    return packed.index_select(1, places.flatten()).unflatten(1, places.shape)
