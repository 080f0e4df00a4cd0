"""Forms stored as a list of entries."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, numeric_tensor, real_tensor
from torchbiq._checks import locate, require_count, require_finite
from torchbiq._memory import chunks, require_memory
from torchbiq._progress import NEVER, Deadline
from torchbiq.forms.base import Bound, Form
from torchbiq.forms.diagonal import DiagonalEntry
from torchbiq.forms.discs import Discs
from torchbiq.forms.floating_point import (
    EPS,
    SAFETY,
    SMALLEST,
    cast_remainder,
    flat_places,
    grouped_sums,
    keeping_support,
    listed_entries,
)
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.forms.origin import Listed, Source
from torchbiq.forms.rounding import as_negative, as_quotient, one_term
from torchbiq.forms.shapes import bilinear_size
from torchbiq.forms.sparse_kernel import SparseKernel
from torchbiq.forms.sparse_starts import entry_starts, lowest_of_unfolding
from torchbiq.forms.svd_rounding import svd_rounding
from torchbiq.geometry import Spheres

_NUMBERS_AN_ENTRY = 5  # its value and four indices
# Gathers and long vectors run far below the rate of a matrix product. These are their times, in its flops.
_FLOPS_AN_ENTRY = 400
_FLOPS_A_VARIABLE = 4000

_LANCZOS_LIMIT = 2**22  # the largest mn at which the unfolding's eigenvector is worth its time and memory
_TIME_FOR_LANCZOS = 0.5  # of a time limit
_SINGULAR_PAIRS = 4  # of that eigenvector, for each try is a pass over the entries


class SparseForm(Form):
    """Forms given by their nonzero entries. No symmetry is assumed, and duplicates are summed.

    Args:
        indices: `(4, nnz)`, the zero-based `i, j, k, l` of each entry, as in `torch.sparse_coo_tensor`.
            With more rows, the leading ones index the batch.
        values: `(nnz,)`.
        shape: `(..., m, n, m, n)`, or `(m, n)` for a single form.

    Example:
        >>> A = tb.SparseForm([[0], [1], [0], [1]], [-2.0], (2, 3))  # -2 x[0]² y[1]²
        >>> round(tb.m_eig(A).value.item(), 6)
        -2.0
    """

    _batched = ("indices", "values")  # (..., 4, nnz) and (..., nnz), padded with zeros to one length
    is_portable = True
    most_unfolded = 400

    def __init__(self, indices: ArrayLike, values: ArrayLike, shape: Sequence[int]) -> None:
        sizes = [require_count(size, "shape", least=0) for size in shape]
        full = torch.Size(sizes * 2 if len(sizes) == 2 else sizes)
        self.m, self.n = bilinear_size(full)
        numbers = real_tensor(values, "values")
        index = numeric_tensor(indices, "indices").to(numbers.device)
        _check_entries(index, numbers, full)
        index = index.long()
        terms = numbers
        rest = cast_remainder(values)
        if rest is not None:
            index = index.repeat(1, 2)
            terms = torch.cat([numbers, rest.to(numbers.device)])
        self.indices, sums, merged = _summed_by_problem(index, terms, full)
        self.values = sums.to(numbers.dtype)
        finite = self.values.isfinite().all(-1)
        if numbers.isfinite().all() and not finite.all():
            raise ValueError(f"The sum of repeated entries overflows {numbers.dtype}{locate(~finite)}; rescale.")
        self.scale = require_finite(self.values, 1, "A")
        if not torch.equal(self.values.double(), sums):
            self._unrounded = self._replace(values=sums.detach())
            self._rounded_to = self.dtype
        if merged:
            self._terms = one_term(self, Listed(flat_places(index[:-4], full[:-4]), index[-4:], terms.detach()))

    @classmethod
    def from_torch(cls, tensor: Tensor) -> Self:
        """The form of a torch sparse tensor of shape `(..., m, n, m, n)`."""
        bilinear_size(tensor.shape)
        return cls(*listed_entries(tensor), tensor.shape)

    def _measured(self) -> Self:
        return self._replace(scale=require_finite(self.values, 1, "A"))

    @property
    def _roundings(self) -> float:
        return self.values.shape[-1]

    @property
    def stored(self) -> int:
        return _NUMBERS_AN_ENTRY * self.values.shape[-1] + self.m + self.n

    @property
    def cost(self) -> int:
        return _FLOPS_AN_ENTRY * self.values.shape[-1] + _FLOPS_A_VARIABLE * (self.m + self.n)

    @property
    def expansion_cost(self) -> int:
        return 0

    @property
    def entry_count(self) -> int:
        return self.stored

    def _dense(self) -> Tensor:
        i, j, k, l = self.indices.unbind(-2)
        flat = self.values.new_zeros(*self.batch_shape, (self.m * self.n) ** 2)
        places = ((i * self.n + j) * self.m + k) * self.n + l
        return flat.scatter_add(-1, places, self.values).view(self.shape)

    def _source(self) -> Source:
        problems = torch.arange(self.scale.numel(), device=self.device).repeat_interleave(self.values.shape[-1])
        return Listed(problems, self.indices.movedim(-2, 0).flatten(1), self.values.flatten())

    def _evaluate(self, x: Tensor, y: Tensor) -> Tensor:
        batch = torch.broadcast_tensors(self.scale, x[..., 0], y[..., 0])[0].shape
        total = x.new_zeros(batch)
        for part in chunks(self.values.shape[-1], 32 * batch.numel()):
            terms = self.values[..., part]
            for vector, index in zip((x, y, x, y), self.indices[..., part].unbind(-2), strict=True):
                places = index.expand(*batch, index.shape[-1])
                terms = terms * vector.expand(*batch, vector.shape[-1]).gather(-1, places)
            total = total + terms.sum(-1)
        return total

    def __neg__(self) -> Self:
        return as_negative(self, values=-self.values)

    def divided(self, unit: Tensor) -> Self:
        values = keeping_support(self.values / unit[..., None], self.values)
        return as_quotient(self, unit, values=values, scale=self.scale / unit)

    def scaled(self, times: Callable[[Tensor], Tensor]) -> Self:
        return self._replace(values=times(self.values), _unrounded=None)._measured()

    def plus(self, other: Form) -> Form | None:
        if not isinstance(other, SparseForm):
            return None
        indices = torch.cat([self.indices, other.indices], -1)
        values = torch.cat([self.values, other.values], -1)
        places = torch.ones_like(values, dtype=torch.bool).nonzero().T[:-1]
        return SparseForm(torch.cat([places, indices.movedim(-2, 0).flatten(1)]), values.flatten(), self.shape)

    def _storage_error(self) -> Tensor:
        return min(self.m * self.n, self.stored) * (EPS * self.scale + SMALLEST * self.scale.sign())

    def diagonal(self) -> Tensor:
        i, j, k, l = self.indices.unbind(-2)
        return self.accumulate(i, j, self.values * ((i == k) & (j == l)))

    def accumulate(self, rows: Tensor, columns: Tensor, amounts: Tensor) -> Tensor:
        """Sum one amount for each entry into an `(..., m, n)` array."""
        size = self.m * self.n
        require_memory(8 * size * self.scale.numel(), f"An m × n array for {self!r}", "m_eig needs none.")
        total = amounts.new_zeros(*self.batch_shape, size).scatter_add(-1, rows * self.n + columns, amounts)
        return total.unflatten(-1, (self.m, self.n))

    def kernel(self) -> BiquadraticKernel:
        return SparseKernel(self.indices, self.values.detach(), (self.m, self.n), self.scale)

    def extreme_diagonal(self, sign: int) -> DiagonalEntry:
        """It needs no m × n array. An entry that is not listed is 0, and counts too."""
        size = self.m * self.n
        i, j, k, l = self.indices.unbind(1)
        listed = (i == k) & (j == l) & (self.values != 0)
        places = (i * self.n + j).masked_fill(~listed, size)
        lowest, entry = (sign * self.values).masked_fill(~listed, torch.inf).min(1)

        # No place is listed twice, so sorted places equal their rank up to the first that is missing.
        ranks = torch.arange(places.shape[1], device=places.device)
        first_missing = ((places.sort(1).values == ranks) & (ranks < size)).sum(1)
        zero_is_lower = (first_missing < size) & (lowest > 0)
        place = torch.where(zero_is_lower, first_missing, places.gather(1, entry[:, None])[:, 0])
        return DiagonalEntry(sign * lowest.masked_fill(zero_is_lower, 0), place)

    def unfolding_estimate(self, deadline: Deadline = NEVER) -> tuple[Tensor, Tensor, Tensor]:
        """A Lanczos estimate `(P,)` of the unfolding's lowest eigenvalue, and its eigenvector rounded to x and y."""
        value, vector = lowest_of_unfolding(self.indices, self.values, (self.m, self.n), deadline)
        return value, *svd_rounding(self, vector[:, None].to(self.dtype), _SINGULAR_PAIRS)

    def suggested_starts(self, sign: int, deadline: Deadline) -> Tensor:
        form = (self if sign > 0 else -self).double()
        point = entry_starts(form.indices, form.values, (self.m, self.n))
        if self.m * self.n <= _LANCZOS_LIMIT and not deadline.passed():
            _, x, y = form.unfolding_estimate(deadline.fraction_of_time(_TIME_FOR_LANCZOS))
            point = torch.cat([point, torch.cat([x, y], -1)[:, None]], 1)
        return Spheres((self.m, self.n), point).normalize(point)

    def star_sum(self, amounts: Tensor) -> Tensor:
        """A quarter of one amount for each entry, summed into each of the four pairs (i, j) that the entry touches."""
        i, j, k, l = self.indices.unbind(-2)
        total = self.accumulate(i, j, amounts)
        for row, column in ((i, l), (k, j), (k, l)):
            total = total + self.accumulate(row, column, amounts)
        return total / 4

    def discs(self) -> Discs:
        i, j, k, l = self.indices.unbind(-2)
        radii = self.star_sum(self.values.abs() * ((i != k) | (j != l)))
        return Discs.widened(self.diagonal(), radii, self.values.shape[-1], EPS * self.scale)

    def first_bound(self) -> Bound:
        if self.m * self.n <= 4 * self.values.numel():
            return Bound(self.discs().lowest, "GERSHGORIN")
        # Only the pairs (i, j) that some entry touches get a column. A last one of zeros stands for all others.
        i, j, k, l = self.indices.unbind(1)
        touched = torch.stack([row * self.n + column for row in (i, k) for column in (j, l)])
        pairs, corners = touched.unique(return_inverse=True)
        quarter = torch.where((i == k) & (j == l), self.values, -self.values.abs()) / 4
        ends, sizes = self.values.new_zeros(2, len(quarter), len(pairs) + 1)
        for corner in corners:
            ends.scatter_add_(1, corner, quarter)
            sizes.scatter_add_(1, corner, quarter.abs())
        rounding = 2 * SAFETY * (self.values.shape[1] + 4) * EPS * sizes
        return Bound((ends - rounding).amin(1) - EPS * self.scale, "GERSHGORIN")

    def partial_trace(self, matrices: Tensor, side: int) -> Tensor:
        size = (self.m, self.n)[side]
        own = self.indices[:, side] * size + self.indices[:, side + 2]
        other = self.indices[:, 1 - side] * matrices.shape[2] + self.indices[:, 3 - side]
        terms = self.values * matrices.flatten(1).gather(1, other)
        return terms.new_zeros(len(terms), size * size).scatter_add(1, own, terms).unflatten(1, (size, size))

    def in_units(self, rows: Tensor, columns: Tensor) -> Form:
        values = self.values
        for units, index in zip((rows, columns, rows, columns), self.indices.unbind(1), strict=True):
            values = values / units.gather(1, index)
        return self._replace(values=values)._measured()

    def squared_sides(self) -> Tensor:
        i, j, k, l = self.indices.unbind(1)
        absent = self.values == 0
        return torch.stack([((i == k) | absent).all(1), ((j == l) | absent).all(1)], 1)


def _check_entries(indices: Tensor, values: Tensor, shape: torch.Size) -> None:
    if indices.numel() and (indices.is_floating_point() or indices.is_complex()):
        raise TypeError(f"indices must be integers, not {indices.dtype}.")
    if values.ndim != 1 or indices.shape != (len(shape), len(values)):
        raise ValueError(
            f"indices must have shape ({len(shape)}, nnz) and values (nnz,), "
            f"not {tuple(indices.shape)} and {tuple(values.shape)}."
        )
    sizes = torch.tensor(shape, device=indices.device)[:, None]
    outside = ((indices < 0) | (indices >= sizes)).any(0)
    if outside.any():
        entry = int(outside.nonzero()[0])
        raise ValueError(
            f"Entry {entry} has indices {tuple(indices[:, entry].tolist())}, outside the shape {tuple(shape)}. "
            "Indices start at 0."
        )


def _summed_by_problem(indices: Tensor, values: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, bool]:
    """Sum duplicates in float64, give each problem its own row of entries, and say whether there were duplicates."""
    batch = shape[:-4]
    m, n = shape[-2:]
    if max(batch.numel(), 1) * (m * n) ** 2 >= 2**63:
        raise ValueError(f"A tensor of shape {tuple(shape)} has more entries than 64 bits can index.")
    key, group = flat_places(indices, shape).unique(return_inverse=True)
    values = grouped_sums(values, group, len(key))
    merged = len(key) < len(group)
    problem = key // (m * n) ** 2
    place = torch.arange(len(key), device=key.device) - torch.searchsorted(problem, problem)
    width = int(place.max()) + 1 if len(key) else 1
    size = 8 * _NUMBERS_AN_ENTRY * width * batch.numel()
    require_memory(size, "This batch of sparse tensors", "Pass them one at a time.")
    slot = problem * width + place
    key = key.new_zeros(batch.numel() * width).index_copy(0, slot, key).view(*batch, width)
    values = values.new_zeros(batch.numel() * width).index_copy(0, slot, values).view(*batch, width)
    i = key // (n * m * n) % m
    j = key // (m * n) % n
    k = key // n % m
    l = key % n
    return torch.stack([i, j, k, l], -2), values, merged
