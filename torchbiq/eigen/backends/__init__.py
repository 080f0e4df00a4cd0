"""The choice of a backend. `base` has the interface and torch's implementation, and `cpu` and `cuda` the native ones.

`placement` decides beforehand whether the work of another device goes to the CPU.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch

from torchbiq.eigen.backends.base import Backend, Job, Native
from torchbiq.eigen.backends.cpu import Cpu
from torchbiq.eigen.backends.cuda import Cuda
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.native import cuda as nvidia
from torchbiq.native.cuda import guard

T = TypeVar("T")

TORCH = Backend()
CPU = Cpu()
CUDA = Cuda()


def kernels_of(device: torch.device) -> Native | None:
    if device.type == "cpu":
        return CPU
    return CUDA if nvidia.is_nvidia(device) else None


def obstacle(request: SearchOptions, device: torch.device, job: Job) -> str:
    """Why no native kernel of this device can serve a call, or ""."""
    if request.method != "auto":
        return f"method={request.method!r} runs on torch's optimizers"
    if request.keep == Retain.TRACES:
        return "only torch's optimizers keep a trace"
    backend = kernels_of(device)
    if backend is None:
        return f"the tensor is on {device}, and the kernels are for the CPU and for NVIDIA's devices"
    return backend.lacks(job) or backend.fault(job, device, warns=request.backend == "auto")


def _refusal(cause: str) -> ValueError:
    return ValueError(f"backend='native' cannot serve this call: {cause}. backend='auto' uses torch for it.")


def native_backend(request: SearchOptions, device: torch.device, job: Job, pays: bool = True) -> Native | None:
    """Native kernels where they can serve, if they were asked for by name or it `pays` to expand the tensors."""
    if request.backend == "torch" or (request.backend == "auto" and not pays):
        return None
    cause = obstacle(request, device, job)
    if cause and request.backend == "native":
        raise _refusal(cause)
    return None if cause else kernels_of(device)


def with_fallback(work: Callable[[SearchOptions], T], request: SearchOptions, device: torch.device) -> T:
    """`work`, done again on torch if a CUDA kernel fails on the way."""
    try:
        return work(request)
    except nvidia.CudaError as error:
        cause = guard.record_failure(error, device, warns=request.backend == "auto")
        if request.backend == "native":
            raise _refusal(cause) from error
    return work(replace(request, backend="torch"))
