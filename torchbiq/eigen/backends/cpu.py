"""The native backend of the CPU."""

import math

import torch
from torch import Tensor

from torchbiq import native
from torchbiq._progress import Deadline
from torchbiq.eigen.backends.base import RESULT_BYTES, Job, Native
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.runs import Problems
from torchbiq.forms import Form
from torchbiq.forms.kernel import Kernel
from torchbiq.native import kernels, small
from torchbiq.native.kernels import Outcome
from torchbiq.native.small import Goal, Proofs, Report, Search
from torchbiq.optim.loop import LoopOptions


class Cpu(Native):
    is_trusted = True

    def lacks(self, job: Job) -> str:
        if max(job.sizes) <= kernels.MAX_SIDE and job.packed_entries <= kernels.MAX_ENTRIES:
            return ""
        return (
            f"the kernels take sizes up to {kernels.MAX_SIDE} and {kernels.MAX_ENTRIES:,} distinct entries, beyond "
            f"which BLAS is as fast; these tensors have size {' × '.join(map(str, job.sizes))} and "
            f"{job.packed_entries:,} entries"
        )

    def fault(self, job: Job, device: torch.device, warns: bool) -> str:
        return native.unavailable()

    def _screen(self, kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions) -> Outcome:
        return kernels.screen(kernel, start, tolerance, control)

    def _polish(self, problems: Problems, start: Tensor, control: LoopOptions, elimination: int) -> Outcome:
        return kernels.polish(problems.kernel, start, problems.tolerance, control, problems.rtol, elimination)

    def _scan(self, entries: Tensor, request: Search) -> Outcome:
        return Outcome(*map(torch.from_numpy, small.search(entries, request)))

    def prove(self, entries: Tensor, request: Search, goal: Goal, deadline: Deadline, report: Report | None) -> Proofs:
        return small.prove(entries, request, goal, deadline, report)

    def scan_bytes(self, form: Form, request: SearchOptions) -> int:
        is_timed = request.deadline.remaining() < math.inf  # the clock is read between chunks
        if form.held_entries is None or is_timed:
            return super().scan_bytes(form, request)
        return RESULT_BYTES  # the entries are read where they are
