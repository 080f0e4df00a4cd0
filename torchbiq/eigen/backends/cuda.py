"""The native backend of NVIDIA's devices."""

import torch
from torch import Tensor

from torchbiq._progress import Deadline
from torchbiq.eigen.backends.base import Job, Native
from torchbiq.eigen.runs import Problems
from torchbiq.forms.kernel import Kernel
from torchbiq.native import cuda
from torchbiq.native.cuda import guard, kernels
from torchbiq.native.cuda.programs import Program
from torchbiq.native.kernels import Outcome
from torchbiq.native.small import Goal, Proofs, Report, Search
from torchbiq.optim.loop import LoopOptions


class Cuda(Native):
    is_trusted = False  # its machine code is made on the user's machine, where no test has seen it

    def lacks(self, job: Job) -> str:
        if len(job.sizes) == 2 and max(job.sizes) <= cuda.MAX_SIDE:
            return ""
        return f"the CUDA kernels take biquadratic tensors up to {cuda.MAX_SIDE} × {cuda.MAX_SIDE}"

    def fault(self, job: Job, device: torch.device, warns: bool) -> str:
        """The first call for a task and a size compiles and checks its kernel."""
        return guard.obstacle(Program.of(job.task, job.sizes), device, warns)

    def _screen(self, kernel: Kernel, start: Tensor, tolerance: Tensor, control: LoopOptions) -> Outcome:
        return kernels.screen(kernel, start, tolerance, control)

    def _polish(self, problems: Problems, start: Tensor, control: LoopOptions, elimination: int) -> Outcome:
        return kernels.polish(problems.kernel, start, problems.tolerance, control, problems.rtol, elimination)

    def _scan(self, entries: Tensor, request: Search) -> Outcome:
        return kernels.search(entries, request)

    def prove(self, entries: Tensor, request: Search, goal: Goal, deadline: Deadline, report: Report | None) -> Proofs:
        """A launch cannot be cut short, and tells of no progress."""
        return kernels.prove(entries, request, goal)
