"""The `Backend` interface with torch's operations behind it, and what the two native backends share."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._progress import Deadline
from torchbiq.eigen import multistart
from torchbiq.eigen.multistart import Elimination
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.eigen.small import newton
from torchbiq.forms import Form
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.forms.kernel import Kernel
from torchbiq.native.cuda.programs import Task
from torchbiq.native.kernels import Outcome
from torchbiq.native.small import Goal, Proofs, Report, Search
from torchbiq.optim.loop import LoopOptions

# The bytes of one problem up to 3 × 3.
RESULT_BYTES = 400
_LANDSCAPE_BYTES = 8000
_COPY_BYTES = 16  # of a stored number: a float64 one, and the kernel's


class Job(NamedTuple):
    """What a kernel is wanted for: a task on polynomials in vectors of these sizes, of this degree in them all."""

    task: Task
    sizes: tuple[int, ...]
    degree: int = 4

    @property
    def packed_entries(self) -> int:
        """How many numbers the native kernels hold of one tensor."""
        first = self.sizes[0]
        if len(self.sizes) == 2:
            features = math.comb(self.sizes[1] + 1, 2)  # products of two entries of y
        else:
            features = math.comb(first + self.degree - 3, self.degree - 2)  # monomials of degree - 2
        return math.comb(first + 1, 2) * features


def small_search(request: SearchOptions) -> Search:
    """The request as the kernels for 2 × 2 to 3 × 3 take it."""
    tol, rtol = request.accuracy(2 * max(newton.SIZES), torch.float64)
    return Search(request.sign, tol, rtol or 0, min(request.max_iter, newton.MAX_STEPS))


class Backend:
    """The hot steps of a search in torch's operations, which are the reference and serve any device."""

    is_native = False

    def kernel(self, precise: Form) -> Kernel:
        """What `screen` and `polish` take of a float64 form."""
        return precise.kernel()

    def screen(self, problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
        return multistart.screen(problems, start, control)

    def polish(self, problems: Problems, start: Tensor, control: LoopOptions, elimination: Elimination) -> Runs:
        return multistart.polish(problems, start, control, elimination)

    def scan(self, form: Form, request: SearchOptions) -> Runs:
        """The best run from a grid of directions, in the tensors' unit, for a flat batch up to 3 × 3."""
        precise = form.precise()
        kernel = PackedKernel(precise.to_dense(), precise.magnitude)
        problems = Problems.conditioned(kernel, precise.magnitude, request, form.dtype)
        runs = newton.solve_small(problems, min(request.max_iter, newton.MAX_STEPS), request.compile)
        return runs.in_original_units(problems.kernel, request.sign)

    def scan_bytes(self, form: Form, request: SearchOptions) -> int:
        """Of one problem."""
        return _COPY_BYTES * form.stored + _LANDSCAPE_BYTES


class Native(Backend, ABC):
    """The C++ kernels on one kind of device. They take dense tensors, and each serves only some jobs."""

    is_native = True
    is_trusted: bool  #: whether its proofs may enter a certificate without torch's check

    @abstractmethod
    def lacks(self, job: Job) -> str:
        """Why it has no kernel for this job, or ""."""

    @abstractmethod
    def fault(self, job: Job, device: torch.device, warns: bool) -> str:
        """Why the kernel that it has cannot run, or "". With `warns`, an unexpected cause is reported once."""

    @abstractmethod
    def _screen(self, kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions) -> Outcome: ...

    @abstractmethod
    def _polish(self, problems: Problems, start: Tensor, control: LoopOptions, elimination: int) -> Outcome: ...

    @abstractmethod
    def _scan(self, entries: Tensor, request: Search) -> Outcome: ...

    @abstractmethod
    def prove(self, entries: Tensor, request: Search, goal: Goal, deadline: Deadline, report: Report | None) -> Proofs:
        """Brackets of `(..., m, n, m, n)` up to 3 × 3, by the bound of order 0."""

    def kernel(self, precise: Form) -> Kernel:
        return PackedKernel(precise.to_dense(), precise.magnitude)

    def screen(self, problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
        tolerance = problems.tolerance.clamp_min(multistart.SCREEN_TOLERANCE)
        return Runs(*self._screen(problems.kernel, start, tolerance, control))

    def polish(self, problems: Problems, start: Tensor, control: LoopOptions, elimination: Elimination) -> Runs:
        if control.max_iter == 0:
            elimination = Elimination.NEVER
        return Runs(*self._polish(problems, start, control, int(elimination)))

    def scan(self, form: Form, request: SearchOptions) -> Runs:
        """The kernel conditions each tensor itself, while that is in the cache."""
        entries = form.precise().to_dense() if form.held_entries is None else form.held_entries
        return Runs(*self._scan(entries, small_search(request)))

    def scan_bytes(self, form: Form, request: SearchOptions) -> int:
        return _COPY_BYTES * form.stored + RESULT_BYTES
