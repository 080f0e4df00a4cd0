"""The result of `m_spectrum` and `z_spectrum`, and its assembly from a list for each problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchbiq._display import MOST_ITEMS, Result, brief
from torchbiq.forms.kernel import Kernel
from torchbiq.spectra.real_pairs import Kind, Pairs, Resolution


@dataclass(frozen=True, repr=False)
class Spectrum(Result):
    """Real eigenpairs up to sign, ascending. In a batch, shorter lists are padded with NaN, or -1.

    Attributes:
        values: `(..., K)`. For an odd order, the one of ±λ that is nonnegative.
        x, y: unit eigenvectors, `(..., K, m)` and `(..., K, n)`. `y` is None for a symmetric tensor.
        residuals: `(..., K)`, in the tensor's unit.
        kinds: a `Kind` for each pair, `(..., K)`.
        morse_index: the number of directions in which the polynomial falls, `(..., K)`.
        hits: how many paths or starts reached each entry, `(..., K)`.
        count: the number of entries before the padding, `(...)`.
        complex_count: the distinct regular complex solutions that a homotopy reached, `(...)`.
        complete: whether that is all that a tensor can have, `(...)`. Then no real pair is missing. This is
            numerical evidence, not an exact proof.
        reason: why a list may be incomplete, or ""; nested lists of these for a batch.
    """

    values: Tensor
    x: Tensor
    y: Tensor | None
    residuals: Tensor
    kinds: Tensor
    morse_index: Tensor
    hits: Tensor
    count: Tensor
    complex_count: Tensor
    complete: Tensor
    reason: Any

    def _per_problem(self) -> Tensor:
        return self.count

    def _of_one(self) -> list[str]:
        count = int(self.count)
        shown = range(min(count, MOST_ITEMS))
        pairs = [f"{brief(self.values[k])} {Kind(int(self.kinds[k])).name}" for k in shown]
        if count > MOST_ITEMS:
            pairs.append("...")
        state = "complete" if self.complete else f"may be incomplete: {self.reason}"
        return [f"{count} real pairs: [{', '.join(pairs)}]", state]

    def _of_many(self) -> list[str]:
        return [f"{int(self.complete.sum())} complete", *Kind.counts(self.kinds)]


@dataclass
class Listing:
    """One problem's pairs, in the unit of its kernel."""

    pairs: Pairs
    reason: str
    complex_count: int = 0


@dataclass
class Batch:
    """The problems of one call, in float64."""

    kernel: Kernel
    scale: Tensor  # in the batch's shape and the input's dtype

    def problems(self) -> Iterator[tuple[Kernel, Resolution]]:
        for index, ratio in enumerate((self.scale.flatten() / self.kernel.unit).tolist()):
            yield self.kernel.select(slice(index, index + 1)), Resolution.of(self.scale.dtype, ratio)

    def spectrum(self, listings: list[Listing]) -> Spectrum:
        batch = self.scale.shape
        sizes = self.kernel.sizes
        unit = self.kernel.unit

        def padded(key: str, like: Tensor, *tail: int) -> Tensor:
            fill = math.nan if like.is_floating_point() else -1
            rows = [listing.pairs[key] for listing in listings]
            return pad_sequence(rows, True, fill) if rows else like.new_zeros(0, 0, *tail)

        def shaped(tensor: Tensor) -> Tensor:
            tensor = tensor.reshape(batch + tensor.shape[1:])
            return tensor.to(self.scale.dtype) if tensor.is_floating_point() else tensor

        def each(numbers: list[int]) -> Tensor:
            return torch.tensor(numbers, dtype=torch.long, device=unit.device).reshape(batch)

        x, *y = shaped(padded("point", unit, sum(sizes))).split(sizes, -1)
        values = self.kernel.eigenvalue(padded("value", unit))
        residuals = unit[:, None] * padded("residual", unit)
        kinds, morse_index, hits = (padded(key, unit.long()) for key in ("kind", "index", "hits"))
        counts = [len(listing.pairs["value"]) for listing in listings]
        complex_counts = [listing.complex_count for listing in listings]
        reasons = [listing.reason for listing in listings]
        complete = each([not reason for reason in reasons]).bool()
        nested_reasons = np.array(reasons, dtype=object).reshape(batch).tolist()
        return Spectrum(
            values=shaped(values),
            x=x,
            y=y[0] if y else None,
            residuals=shaped(residuals),
            kinds=shaped(kinds),
            morse_index=shaped(morse_index),
            hits=shaped(hits),
            count=each(counts),
            complex_count=each(complex_counts),
            complete=complete,
            reason=nested_reasons,
        )
