"""Calls the kernels for 2 × 2 to 3 × 3 tensors, which do a whole search or proof while a tensor is in the cache.

They find NaN themselves, so a plain dense array can go to them with no pass over it in torch.
"""

import contextlib
import enum
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbiq import native
from torchbiq._arrays import real_tensor
from torchbiq._memory import chunks
from torchbiq._progress import Deadline, progress
from torchbiq.forms import DenseForm, FormLike
from torchbiq.native.kernels import blank_outcome, in_threads

#: A subclass may give its operations a meaning of its own.
PLAIN_TYPES: tuple[type, ...] = (Tensor, torch.nn.Parameter)
_SHAPES = {(m, n, m, n) for m in (2, 3) for n in (2, 3)}
_PRECISIONS = (torch.float32, torch.float64)
_TASK = 2048  # tensors

#: Is told how many more tensors are done.
Report = Callable[[int], object]


class Search(NamedTuple):
    """Which extreme to look for, and when a run ends."""

    sign: int
    tol: float
    rtol: float  # 0 for none
    max_iter: int


class Goal(NamedTuple):
    """When a bracket is finished."""

    tol: float  # its width, over the largest entry
    fraction: float  # and over its upper end
    sign_only: bool
    tries_discs: bool = False  # whether Gershgorin's bound may serve

    @classmethod
    def of(cls, tol: float, sign_only: bool, rtol: float | None) -> Self:
        """From the arguments of `certify`."""
        if sign_only:
            return cls(tol, 1.0, sign_only)
        return cls(tol, math.inf if rtol is None else rtol / (1 + rtol), sign_only)


class Progress(enum.IntEnum):
    """How far the proof of a tensor got. All but the last are those of prover.h."""

    FINISHED = 0
    OPEN = 1  #: the bracket is valid, but short of the goal
    NO_UPPER = 2  #: the value at the witness may rest on terms that underflowed
    TOO_LARGE = 3  #: or not finite; nothing is valid
    LATE = 4  #: open, since the time had run out


class Proofs(NamedTuple):
    """The fields of a certificate, each leading with P. `margin` is what rounding cost `lower`."""

    lower: Tensor
    upper: Tensor
    margin: Tensor
    x: Tensor
    y: Tensor
    multiplier: Tensor
    argument: Tensor
    verdict: Tensor
    closed: Tensor
    progress: Tensor

    def swapped(self) -> Self:
        """Those of the tensors with x and y exchanged."""
        return self._replace(x=self.y, y=self.x, multiplier=self.multiplier.mT.contiguous())


def plain_entries(A: FormLike) -> Tensor | None:
    """The unchecked entries `(..., m, n, m, n)`, if these kernels need to know no more of `A`."""
    if type(A) is DenseForm and A._unrounded is None and A.slack is None:
        A = A.entries
    elif type(A) is np.ndarray and A.dtype in (np.float32, np.float64) and A.shape[-4:] in _SHAPES:
        A = real_tensor(A, "A")
    if not isinstance(A, Tensor) or type(A) not in PLAIN_TYPES:
        return None
    if A.layout != torch.strided or A.dtype not in _PRECISIONS or A.shape[-4:] not in _SHAPES or A.numel() == 0:
        return None
    return A


def may_last(entries: Tensor) -> bool:
    """Whether the batch is more than one task, which takes a few milliseconds."""
    return entries.shape[:-4].numel() > _TASK


@contextlib.contextmanager
def progress_report(entries: Tensor, description: str) -> Iterator[Report]:
    """Moves a progress bar, which a batch of one task does without."""
    with progress(entries.shape[:-4].numel(), description, "tensor", may_last(entries)) as bar:
        yield bar.update


def _longer_side_first(entries: Tensor) -> NDArray[Any]:
    """A view `(P, m, n, m, n)`, with x and y exchanged if x is the shorter."""
    array = entries.numpy(force=True)
    array = array.reshape(-1, *array.shape[-4:])
    if array.shape[1] < array.shape[2]:
        return array.transpose(0, 2, 1, 4, 3)
    return array


def search(entries: Tensor, request: Search, report: Report | None = None) -> list[NDArray[Any]]:
    """The arrays of a `kernels.Outcome`: the best run on each tensor, in its own unit and with canonical signs.

    RUNNING marks the unfinished.
    """
    m, n = entries.shape[-2:]
    given = _longer_side_first(entries)
    module = native.module()
    out = blank_outcome(len(given), 1, m + n)

    def work(rows: slice) -> None:
        module.search_small(np.ascontiguousarray(given[rows], np.float64), tuple(a[rows] for a in out), *request)
        if report:
            report(rows.stop - rows.start)

    in_threads(work, chunks(len(given), 1, _TASK))
    if m < n:
        out[0] = np.roll(out[0], m, -1)
    return out


def blank_proofs(count: int, m: int, n: int) -> list[NDArray[Any]]:
    """Arrays for the fields of `Proofs`."""
    tails = ((), (), (), (m,), (n,), (math.comb(m, 2), math.comb(n, 2)))
    numbers = [np.empty((count, *tail)) for tail in tails]
    codes = [np.empty(count, dtype) for dtype in (np.int64, np.int64, np.bool_, np.uint8)]
    return numbers + codes


def prove(entries: Tensor, request: Search, goal: Goal, deadline: Deadline, report: Report | None = None) -> Proofs:
    """Brackets by the bound of order 0. After the deadline a tensor gets only a quick witness and a first bound."""
    given = _longer_side_first(entries)
    count, long, short = given.shape[:3]
    module = native.module()
    arrays = blank_proofs(count, long, short)

    def work(rows: slice) -> None:
        is_late = deadline.passed()
        own_request = request._replace(max_iter=0) if is_late else request
        out = tuple(array[rows] for array in arrays)
        module.prove_small(np.ascontiguousarray(given[rows], np.float64), out, *own_request, *goal)
        if is_late:
            reached = out[-1]
            reached[reached == Progress.OPEN] = Progress.LATE
        if report:
            report(rows.stop - rows.start)

    in_threads(work, chunks(count, 1, _TASK))
    proofs = Proofs(*map(torch.from_numpy, arrays))
    if entries.shape[-2] < entries.shape[-1]:
        return proofs.swapped()
    return proofs
