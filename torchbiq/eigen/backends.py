"""The two implementations of screening and polishing, and the choice between them."""

import math

import torch
from torch import Tensor

from torchbiq import native
from torchbiq.eigen import multistart
from torchbiq.eigen.multistart import Backend, Elimination
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.native import kernels
from torchbiq.optim.loop import LoopOptions


def _screen(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    tolerance = problems.tolerance.clamp_min(multistart.SCREEN_TOLERANCE)
    return Runs(*kernels.screen(problems.kernel, start, tolerance, control))


def _polish(problems: Problems, start: Tensor, control: LoopOptions, elimination: Elimination) -> Runs:
    if control.max_iter == 0:
        elimination = Elimination.NEVER
    return Runs(*kernels.polish(problems.kernel, start, problems.tolerance, control, problems.rtol, int(elimination)))


NATIVE = Backend(_screen, _polish)


def packed_entries(sizes: tuple[int, ...], degree: int) -> int:
    """How many numbers the native kernels hold of one tensor, of this degree in all its variables."""
    if len(sizes) == 2:
        features = math.comb(sizes[1] + 1, 2)  # products of two entries of y
    else:
        features = math.comb(sizes[0] + degree - 3, degree - 2)  # monomials of degree - 2
    return math.comb(sizes[0] + 1, 2) * features


def _obstacle(request: SearchOptions, device: torch.device, sizes: tuple[int, ...], degree: int) -> str:
    """Why the native kernels cannot serve a call, or ""."""
    if request.method != "auto":
        return f"method={request.method!r} runs on torch's optimizers"
    if request.keep == Retain.TRACES:
        return "only torch's optimizers keep a trace"
    if device.type != "cpu":
        return f"the tensor is on {device}, and the kernels are for the CPU"
    if max(sizes) > kernels.MAX_SIDE or packed_entries(sizes, degree) > kernels.MAX_ENTRIES:
        return (
            f"the kernels take sizes up to {kernels.MAX_SIDE} and {kernels.MAX_ENTRIES:,} distinct entries, beyond "
            f"which BLAS is as fast; these tensors have size {' × '.join(map(str, sizes))} and "
            f"{packed_entries(sizes, degree):,} entries"
        )
    return native.unavailable()


def choose_backend(
    request: SearchOptions, device: torch.device, sizes: tuple[int, ...], degree: int, pays: bool = True
) -> Backend:
    """Native kernels where they can serve, if they were asked for by name or it `pays` to expand the tensors."""
    if request.backend == "torch":
        return multistart.TORCH
    obstacle = _obstacle(request, device, sizes, degree)
    if obstacle and request.backend == "native":
        raise ValueError(f"backend='native' cannot serve this call: {obstacle}. backend='auto' uses torch for it.")
    if not obstacle and (pays or request.backend == "native"):
        return NATIVE
    return multistart.TORCH
