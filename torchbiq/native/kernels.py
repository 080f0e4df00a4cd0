"""Calls the C++ kernels on float64 CPU tensors, in tasks of a few milliseconds.

A task's result does not depend on the thread that runs it. Threads last for one call, so a fork inherits none, and
the main thread returns to Python between tasks, and now and then within a long one, so it sees Ctrl-C.
"""

import math
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbiq import native
from torchbiq._memory import chunks
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.forms.kernel import Kernel
from torchbiq.forms.symmetric import SymmetricKernel
from torchbiq.optim.loop import LoopOptions

T = TypeVar("T")

#: The most packed entries of one tensor. Beyond this they leave the second-level cache, and BLAS is as fast.
MAX_ENTRIES = 2**18
MAX_SIDE = 64
_SEXTIC_TASK = 2048  # tensors
# The size of a task of a search from starts.
_TASK_ENTRIES = 2**21  # starts times packed entries
_MOST_STARTS = 512
_WIDEST_VECTOR = 16  # lanes; fewer starts cost as much
_ENTRIES_PER_VARIABLE = 200  # the solver's own work, as a number of entries


class Outcome(NamedTuple):
    """`point` is `(P, S, d)`, and the others `(P, S)`."""

    point: Tensor
    value: Tensor
    residual: Tensor
    status: Tensor
    iterations: Tensor


def in_threads(work: Callable[[T], object], tasks: Iterable[T], cancel: Callable[[], object] = lambda: None) -> None:
    """Do the tasks on as many threads as torch has. After a failure or Ctrl-C, `cancel` ends those under way."""
    left = list(tasks)[::-1]
    if len(left) == 1:
        work(left[0])
        return
    failures = []

    def fail(error: BaseException) -> None:
        left.clear()
        cancel()
        failures.append(error)

    def drain() -> None:
        try:
            while True:
                try:
                    task = left.pop()
                except IndexError:
                    return
                work(task)
        except BaseException as error:
            fail(error)

    helpers = [threading.Thread(target=drain) for _ in range(min(torch.get_num_threads(), len(left)) - 1)]
    try:
        for helper in helpers:
            helper.start()
        drain()
        for helper in helpers:
            helper.join()
    except BaseException as error:
        fail(error)
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if failures:
        raise failures[0]


def _array(tensor: Tensor) -> NDArray[Any]:
    return np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64)


def blank_outcome(count: int, starts: int, size: int) -> list[NDArray[Any]]:
    """Arrays for the fields of an `Outcome`."""
    runs = (count, starts)
    return [np.empty((*runs, size)), np.empty(runs), np.empty(runs), np.empty(runs, np.int64), np.empty(runs, np.int64)]


def _outcome(arrays: list[NDArray[Any]], sizes: tuple[int, ...]) -> Outcome:
    point, *others = arrays
    if sizes[0] < sizes[-1]:  # the kernels had the longer side first
        point = np.roll(point, sizes[0], -1)
    return Outcome(*map(torch.from_numpy, (point, *others)))


def lowest_determinant(entries: Tensor, tables: Iterable[Tensor], slack: float) -> tuple[Tensor, ...]:
    """The fields of a `sextic.Scan` of det Q(n), for `(P, 3, 3, 3, 3)`. `tables` are the sextic's."""
    module = native.module()
    given = _array(entries)
    arrays = [np.ascontiguousarray(t.numpy()) for t in tables]
    normal = np.empty((len(given), 3))
    converged = np.empty(len(given), np.int64)
    value, spread = np.empty((2, len(given)))

    def work(rows: slice) -> None:
        module.lowest_determinant(given[rows], *arrays, slack, normal[rows], converged[rows], value[rows], spread[rows])

    in_threads(work, chunks(len(given), 1, _SEXTIC_TASK))
    return torch.from_numpy(normal), torch.from_numpy(converged != 0), torch.from_numpy(value), torch.from_numpy(spread)


def _matrices(kernel: Kernel) -> tuple[NDArray[Any], int, int, NDArray[Any]]:
    """The `Tensors` of module.cpp."""
    if isinstance(kernel, SymmetricKernel):
        (n,) = kernel.sizes
        rows, columns = np.triu_indices(n)
        matrices = _array(kernel.matrix.mT[:, rows * n + columns])
        return matrices, n, 0, np.ascontiguousarray(kernel.factors.numpy())
    assert isinstance(kernel, PackedKernel)
    m, n = kernel.sizes
    matrices = _array(kernel.matrix.mT if m < n else kernel.matrix)
    no_factors = np.zeros((0, 0), np.int64)
    return matrices, max(m, n), min(m, n), no_factors


def _from_starts(
    solver: Callable[..., None],
    kernel: Kernel,
    start: Tensor,
    tolerance: Tensor,
    control: LoopOptions,
    more: Callable[[slice], tuple[Any, ...]],
) -> Outcome:
    count, starts, size = start.shape
    sizes = kernel.sizes
    shared = start.stride(0) == 0
    matrices, *shape = _matrices(kernel)
    tolerances = _array(tolerance)
    points = _array(start[:1] if shared else start)
    out = blank_outcome(count, starts, size)
    if sizes[0] < sizes[-1]:  # the kernels take the longer side first
        points = np.roll(points, sizes[1], -1)
    give_up = control.candidates > 0
    cancelled = threading.Event()

    def must_stop() -> bool:
        return cancelled.is_set() or control.deadline.passed()

    def work(task: tuple[slice, slice]) -> None:
        rows, columns = task
        max_iter = 0 if must_stop() else control.max_iter
        own_points = points[:, columns] if shared else points[task]
        own_out = tuple(array[task] for array in out)
        limits = (max_iter, give_up, must_stop)
        solver((matrices[rows], *shape), own_points, tolerances[rows], own_out, *limits, *more(rows))

    if starts > _MOST_STARTS:
        each = _TASK_ENTRIES
    else:
        each = max(starts, _WIDEST_VECTOR) * (math.prod(matrices.shape[1:]) + _ENTRIES_PER_VARIABLE * size)
    parts = chunks(count, each, _TASK_ENTRIES) if count else ()
    tasks = ((rows, columns) for rows in parts for columns in chunks(starts, 1, _MOST_STARTS))
    in_threads(work, tasks, cancel=cancelled.set)
    return _outcome(out, sizes)


def screen(kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions) -> Outcome:
    """L-BFGS in float32 on a packed or a symmetric kernel, from `(P, S, d)`."""
    return _from_starts(native.module().screen, kernel, start, tolerance, control, lambda rows: ())


def polish(
    kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions, rtol: float | None, elimination: int
) -> Outcome:
    """Newton's method in float64, likewise."""
    offset = _array(kernel.shift / kernel.unit)
    return _from_starts(
        native.module().polish, kernel, start, tolerance, control, lambda rows: (offset[rows], rtol or 0, elimination)
    )
