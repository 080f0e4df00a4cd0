"""The twins of the calls in `native.small` and `native.kernels`, for tensors on an NVIDIA device.

They write to memory that torch allocated, and `guard` says whether they may be used. The 32 threads of a warp wait for
their slowest, so the few tensors that need long work are gathered for a launch of their own.
"""

import enum
import functools
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.forms.kernel import Kernel
from torchbiq.native.cuda.programs import Program, Task
from torchbiq.native.kernels import Outcome
from torchbiq.native.small import Goal, Progress, Proofs, Search
from torchbiq.optim.loop import LoopOptions, Status

if TYPE_CHECKING:
    from torchbiq.native.cuda.driver import Argument, Module

_PRECISIONS = {"screen": torch.float32, "polish": torch.float64}  # of each kernel's matrices


class _Pass(enum.IntEnum):
    """Those of prover.h."""

    GUESS = 0
    QUICK = 1
    FULL = 2


@functools.cache
def loaded(program: Program, device: torch.device) -> "Module":
    from torchbiq.native.cuda import compiler, driver

    compiler.require_runnable(driver.version())
    return driver.Module(compiler.cached_binary(program, driver.architecture(device)), device)


def _plain(tensor: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """As a kernel reads it. It is copied only if it must be."""
    return tensor.detach().resolve_neg().to(dtype, memory_format=torch.contiguous_format).contiguous()


def _longer_side_first(entries: Tensor) -> Tensor:
    """`(P, m, n, m, n)`, with x and y exchanged if x is the shorter."""
    flat = entries.reshape(-1, *entries.shape[-4:])
    if flat.shape[1] < flat.shape[2]:
        flat = flat.permute(0, 2, 1, 4, 3)
    return _plain(flat)


def _numbers(request: Search) -> list[float]:
    return [float(number) for number in request]


def _rows_where(holds: Tensor) -> Tensor:
    return holds.nonzero()[:, 0].contiguous()


def _blank_outcome(like: Tensor, count: int, starts: int, size: int) -> Outcome:
    numbers = [like.new_empty(count, starts, *tail, dtype=torch.float64) for tail in ((size,), (), ())]
    codes = [like.new_empty(count, starts, dtype=torch.int64) for _ in ("status", "iterations")]
    return Outcome(*numbers, *codes)


def _in_callers_order(outcome: Outcome, m: int, n: int) -> Outcome:
    if m < n:
        return outcome._replace(point=outcome.point.roll(m, -1))
    return outcome


def search(entries: Tensor, request: Search) -> Outcome:
    m, n = entries.shape[-2:]
    given = _longer_side_first(entries)
    out = _blank_outcome(given, len(given), 1, m + n)
    module = loaded(Program.of(Task.SEARCH, (m, n)), given.device)

    def launch(rows: Tensor, skips_fine_scan: bool) -> None:
        module.launch("search", len(rows), rows, len(given), given, *out, *_numbers(request), skips_fine_scan)

    launch(torch.arange(len(given), device=given.device), skips_fine_scan=True)
    launch(_rows_where(out.status[:, 0] == int(Status.NON_FINITE)), skips_fine_scan=False)
    return _in_callers_order(out, m, n)


def prove(entries: Tensor, request: Search, goal: Goal) -> Proofs:
    """No bound of these may enter a certificate before torch has checked it."""
    m, n = entries.shape[-2:]
    given = _longer_side_first(entries)
    count, long, short = given.shape[:3]
    tails = ((), (), (), (long,), (short,), (math.comb(long, 2), math.comb(short, 2)))
    numbers = [given.new_empty(count, *tail) for tail in tails]
    codes = [given.new_empty(count, dtype=dtype) for dtype in (torch.int64, torch.int64, torch.bool, torch.uint8)]
    proofs = Proofs(*numbers, *codes)
    wanted = (float(goal.tol), float(goal.fraction), goal.sign_only, goal.tries_discs)
    module = loaded(Program.of(Task.PROVE, (m, n)), given.device)

    def launch(rows: Tensor, which: _Pass) -> None:
        module.launch("prove", len(rows), rows, count, given, *proofs, *_numbers(request), *wanted, which)

    first, *later = _Pass if goal.sign_only else [_Pass.FULL]
    launch(torch.arange(count, device=given.device), first)
    for which in later:
        launch(_rows_where(proofs.progress != int(Progress.FINISHED)), which)
    return proofs.swapped() if m < n else proofs


def _from_starts(
    name: str, kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions, *more: "Argument"
) -> Outcome:
    assert isinstance(kernel, PackedKernel)
    m, n = kernel.sizes
    count, starts, size = start.shape
    matrices = _plain(kernel.matrix.mT if m < n else kernel.matrix, _PRECISIONS[name])
    points = _plain(start.roll(n, -1) if m < n else start)
    out = _blank_outcome(points, count, starts, size)
    max_iter = 0.0 if control.deadline.passed() else float(control.max_iter)
    module = loaded(Program.of(Task.FROM_STARTS, (m, n)), points.device)
    module.launch(name, count * starts, starts, matrices, points, _plain(tolerance), *out, max_iter, *more)
    return _in_callers_order(out, m, n)


def screen(kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions) -> Outcome:
    return _from_starts("screen", kernel, start, tolerance, control)


def polish(
    kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions, rtol: float | None, elimination: int
) -> Outcome:
    offset = _plain(kernel.shift / kernel.unit)
    return _from_starts("polish", kernel, start, tolerance, control, offset, float(rtol or 0), elimination)
