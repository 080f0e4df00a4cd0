"""The extreme diagonal entry of a form, as a start and as a floor for every search.

The entry `a[i,j,i,j]` is the value at a pair of axes. In real data it is often the extreme itself, as for a constant
pixel or a noisy sensor, and its basin is then too narrow for a random start to fall into.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq.forms import DenseForm, Form, SparseForm
from torchbiq.forms.floating_point import divisor


class DiagonalEntry(NamedTuple):
    """One entry `a[i,j,i,j]` of each of P forms."""

    value: Tensor  # (P,)
    place: Tensor  # (P,), which is i n + j

    def point(self, m: int, n: int) -> Tensor:
        """The axes i and j side by side, as float64 starts `(P, 1, m + n)`."""
        axes = torch.stack([self.place // n, m + self.place % n], -1)
        point = self.value.new_zeros(len(axes), m + n, dtype=torch.float64)
        return point.scatter_(1, axes, 1.0)[:, None]

    def residual(self, form: DenseForm) -> Tensor:
        """The residual `(P,)` at those axes. It is the rest of a row of `C(y)` and of `D(x)`, read off the entries."""
        entries = form.entries
        p = torch.arange(len(entries), device=form.device)
        i = self.place // form.n
        j = self.place % form.n
        along_x = entries[p, :, j, i, j].double() / 2 + entries[p, i, j, :, j].double() / 2
        along_y = entries[p, i, :, i, j].double() / 2 + entries[p, i, j, i, :].double() / 2
        gradient = torch.cat([along_x, along_y], 1)
        tangent = gradient * (1 - self.point(form.m, form.n)[:, 0])
        unit = divisor(form.scale).double()
        return unit * (tangent / unit[:, None]).norm(dim=1)  # its squares stay in range


def extreme_diagonal(form: Form, sign: int) -> DiagonalEntry:
    """The lowest diagonal entry of each form of a flat batch, or the highest if `sign` is -1."""
    if isinstance(form, SparseForm):
        return _of_sparse(form, sign)
    diagonal = form.diagonal().flatten(1)
    return DiagonalEntry(*(diagonal.min(1) if sign > 0 else diagonal.max(1)))


def _of_sparse(form: SparseForm, sign: int) -> DiagonalEntry:
    """It needs no m × n array. An entry that is not listed is 0, and counts too."""
    size = form.m * form.n
    i, j, k, l = form.indices.unbind(1)
    listed = (i == k) & (j == l) & (form.values != 0)
    places = (i * form.n + j).masked_fill(~listed, size)
    lowest, entry = (sign * form.values).masked_fill(~listed, torch.inf).min(1)

    # No place is listed twice, so sorted places equal their rank up to the first that is missing.
    ranks = torch.arange(places.shape[1], device=places.device)
    first_missing = ((places.sort(1).values == ranks) & (ranks < size)).sum(1)
    zero_is_lower = (first_missing < size) & (lowest > 0)
    place = torch.where(zero_is_lower, first_missing, places.gather(1, entry[:, None])[:, 0])
    return DiagonalEntry(sign * lowest.masked_fill(zero_is_lower, 0), place)
