"""Forms stored entry by entry."""

from typing import Self

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, require_finite
from torchbiq.forms.base import Bound, Form
from torchbiq.forms.dense_kernels import contracted, dense_kernel, unfold
from torchbiq.forms.floating_point import keeping_support
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.forms.origin import Entries, Rationals, Source, layers
from torchbiq.forms.rationals import Fractions, as_objects, fractions, rounded
from torchbiq.forms.rounding import as_negative, as_quotient, one_term
from torchbiq.forms.shapes import bilinear_size


class DenseForm(Form):
    """Forms given by their entries. No symmetry is assumed.

    Args:
        entries: `(..., m, n, m, n)`. Fractions and large integers are kept, and proofs are about them.

    Example:
        >>> tb.forms.DenseForm(torch.ones(5, 2, 3, 2, 3)).batch_shape
        torch.Size([5])
    """

    _batched = ("entries",)
    is_portable = True

    def __init__(self, entries: ArrayLike) -> None:
        objects = as_objects(entries)
        if objects is not None:
            self._round(fractions(objects, "A"))
            return
        self.entries = real_tensor(entries, "A")
        self.m, self.n = bilinear_size(self.entries.shape)
        self.scale = require_finite(self.entries, 4, "A")
        if entries is not self.entries:
            given = layers(entries, self.entries)
            if len(given) > 1:  # the cast lost something
                self._terms = one_term(self, Entries(given))

    def _round(self, exact: Fractions) -> None:
        self.m, self.n = bilinear_size(torch.Size(exact.shape))
        self.entries, differs = rounded(exact, "A")
        self.scale = largest_entry(self.entries, 4)
        if differs.any():
            self.slack = self._storage_error() * differs.flatten(-4).any(-1)
            self._terms = one_term(self, Rationals(exact))

    @property
    def stored(self) -> int:
        return (self.m * self.n) ** 2

    @property
    def cost(self) -> int:
        return self.stored

    @property
    def expansion_cost(self) -> int:
        return 0

    @property
    def held_entries(self) -> Tensor:
        return self.entries

    def _dense(self) -> Tensor:
        return self.entries

    def _source(self) -> Source:
        return Entries((self.entries,))

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        z = (x[..., :, None] * y[..., None, :]).flatten(-2)
        if self.entries.ndim == 5 and self.entries.stride(0) == 1 and z.shape[:-1] == self.entries.shape[:1]:
            # The batch is innermost, and a matrix product would first copy it.
            z = z.T.contiguous()
            image = torch.zeros_like(z)
            for row, factor in zip(unfold(self.entries).permute(1, 2, 0), z, strict=True):
                image = image.addcmul(row, factor)
            return (image * z).sum(0)
        if z.shape[:-1] == self.entries.shape[:-4]:  # with nothing to broadcast, this takes half the operations
            return ((unfold(self.entries) @ z.unsqueeze(-1)).squeeze(-1) * z).sum(-1)
        return (torch.einsum("...pq,...q->...p", unfold(self.entries), z) * z).sum(-1)

    def __neg__(self) -> Self:
        return as_negative(self, entries=-self.entries)

    def divided(self, unit: Tensor) -> Self:
        entries = keeping_support(self.entries / unit[..., None, None, None, None], self.entries)
        return as_quotient(self, unit, entries=entries, scale=self.scale / unit)

    def _measured(self) -> Self:
        return self._replace(scale=require_finite(self.entries, 4, "A"))

    def diagonal(self) -> Tensor:
        return self.entries.diagonal(0, -4, -2).diagonal(0, -3, -2)

    def kernel(self) -> BiquadraticKernel:
        return dense_kernel(self.entries.detach(), self.scale)

    def first_bound(self) -> Bound:
        return Bound(self.discs().lowest, "GERSHGORIN")

    def partial_trace(self, matrices: Tensor, side: int) -> Tensor:
        return contracted(self.entries, matrices, side)

    def in_units(self, rows: Tensor, columns: Tensor) -> Form:
        units = rows[:, :, None] * columns[:, None]
        return DenseForm(self.entries / units[..., None, None] / units[:, None, None])
