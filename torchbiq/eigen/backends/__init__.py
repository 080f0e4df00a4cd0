"""The two implementations of screening and polishing, and the choice between them."""

import math

import torch
from torch import Tensor

from torchbiq import native
from torchbiq.eigen import multistart
from torchbiq.eigen.multistart import Backend, Elimination
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.native import cuda, kernels
from torchbiq.native.cuda import guard
from torchbiq.native.cuda import kernels as cuda_kernels
from torchbiq.native.cuda.programs import Program, Task
from torchbiq.optim.loop import LoopOptions


def _screen(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    tolerance = problems.tolerance.clamp_min(multistart.SCREEN_TOLERANCE)
    screen = kernels.screen if start.is_cpu else cuda_kernels.screen
    return Runs(*screen(problems.kernel, start, tolerance, control))


def _polish(problems: Problems, start: Tensor, control: LoopOptions, elimination: Elimination) -> Runs:
    if control.max_iter == 0:
        elimination = Elimination.NEVER
    polish = kernels.polish if start.is_cpu else cuda_kernels.polish
    return Runs(*polish(problems.kernel, start, problems.tolerance, control, problems.rtol, int(elimination)))


NATIVE = Backend(_screen, _polish)


def packed_entries(sizes: tuple[int, ...], degree: int) -> int:
    """How many numbers the native kernels hold of one tensor, of this degree in all its variables."""
    if len(sizes) == 2:
        features = math.comb(sizes[1] + 1, 2)  # products of two entries of y
    else:
        features = math.comb(sizes[0] + degree - 3, degree - 2)  # monomials of degree - 2
    return math.comb(sizes[0] + 1, 2) * features


def _cpu_obstacle(sizes: tuple[int, ...], degree: int) -> str:
    if max(sizes) > kernels.MAX_SIDE or packed_entries(sizes, degree) > kernels.MAX_ENTRIES:
        return (
            f"the kernels take sizes up to {kernels.MAX_SIDE} and {kernels.MAX_ENTRIES:,} distinct entries, beyond "
            f"which BLAS is as fast; these tensors have size {' × '.join(map(str, sizes))} and "
            f"{packed_entries(sizes, degree):,} entries"
        )
    return native.unavailable()


def _obstacle(request: SearchOptions, device: torch.device, sizes: tuple[int, ...], degree: int, task: Task) -> str:
    """Why the native kernels cannot serve a call, or ""."""
    if request.method != "auto":
        return f"method={request.method!r} runs on torch's optimizers"
    if request.keep == Retain.TRACES:
        return "only torch's optimizers keep a trace"
    if device.type == "cpu":
        return _cpu_obstacle(sizes, degree)
    if not cuda.is_nvidia(device):
        return f"the tensor is on {device}, and the kernels are for the CPU and for NVIDIA's devices"
    if len(sizes) != 2 or max(sizes) > cuda.MAX_SIDE:
        return f"the CUDA kernels take biquadratic tensors up to {cuda.MAX_SIDE} × {cuda.MAX_SIDE}"
    return guard.obstacle(Program.of(task, sizes), device, warns=request.backend == "auto")


def choose_backend(
    request: SearchOptions,
    device: torch.device,
    sizes: tuple[int, ...],
    degree: int,
    pays: bool = True,
    task: Task = Task.FROM_STARTS,
) -> Backend:
    """Native kernels where they can serve, if they were asked for by name or it `pays` to expand the tensors.

    On an NVIDIA device, the first call for a `task` and a size compiles and checks its kernel.
    """
    if request.backend == "torch" or (request.backend == "auto" and not pays):
        return multistart.TORCH
    obstacle = _obstacle(request, device, sizes, degree, task)
    if obstacle and request.backend == "native":
        raise ValueError(f"backend='native' cannot serve this call: {obstacle}. backend='auto' uses torch for it.")
    return multistart.TORCH if obstacle else NATIVE
