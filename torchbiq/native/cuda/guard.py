"""Whether a device's kernels may be used. Each must first compile, load, and find known answers there.

| failure | what is given up |
|---|---|
| the driver is out of memory | that call |
| the compiler fails | that kernel, for as long as the process lives |
| CUDA has lost its context | the process: the error passes through |
| any other | all the kernels of that device, for as long as the process lives |
"""

import threading
import warnings

import torch
from torch import Tensor

from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.native import cuda
from torchbiq.native.cuda import CompileError, ContextLostError, CudaError, OutOfMemoryError, kernels
from torchbiq.native.cuda.programs import Program, Task
from torchbiq.native.known_answers import TOLERANCE, KnownAnswers, known_answers
from torchbiq.native.small import Goal, Progress, Search
from torchbiq.optim.loop import LoopOptions, Status

_SEARCH = Search(sign=1, tol=1e-10, rtol=1e-6, max_iter=40)
_WIDTH = 1e-6  # of a bracket, over the scale
_SCREEN_TOLERANCE = 1e-4  # of a residual
_SCREENED_ERROR = 1e-4  # of the scale: float32 stops on the floor of a stiff valley, short of its end
_STEPS = LoopOptions(max_iter=100)
_LONGER = 1  # the `Elimination` of the longer vector

_lock = threading.RLock()
_passed: set[tuple[Program, torch.device]] = set()
_retired: dict[tuple[Program | None, torch.device], str] = {}  # with the cause; None stands for every kernel
_warned: set[str] = set()


def _require(holds: Tensor | bool, what: str) -> None:
    if not torch.as_tensor(holds).all():
        raise CudaError(f"it disagrees with known answers in {what}")


def _check_search(known: KnownAnswers) -> None:
    for sign in (1, -1):
        found = kernels.search(sign * known.entries, _SEARCH._replace(sign=sign))
        _require(known.error(sign * found.value[:, 0]) <= TOLERANCE, "its values")
        _require(found.status == int(Status.CONVERGED), "its statuses")
        _require(known.error(_values_at(known, found.point[:, 0])) <= TOLERANCE, "its vectors")
    _require(kernels.search(known.entries[:1] * torch.nan, _SEARCH).status == int(Status.NON_FINITE), "finding NaN")


def _values_at(known: KnownAnswers, point: Tensor) -> Tensor:
    x, y = point.split(list(known.entries.shape[-2:]), 1)
    return torch.einsum("pijkl,pi,pj,pk,pl->p", known.entries, x, y, x, y)


def _check_prove(known: KnownAnswers) -> None:
    rounding = TOLERANCE * known.scale
    for sign_only in (False, True):
        proofs = kernels.prove(known.entries, _SEARCH, Goal.of(_WIDTH, sign_only, None))
        _require(proofs.progress == int(Progress.FINISHED), "finishing its proofs")
        _require(proofs.lower <= known.minimum + rounding, "its lower bounds")
        _require(proofs.upper >= known.minimum - rounding, "its upper bounds")
        _require(torch.where(known.minimum > 0, proofs.lower > 0, proofs.upper < 0), "its verdicts")
        _require(sign_only or proofs.upper - proofs.lower <= _WIDTH * known.scale, "the width of its brackets")


def _check_from_starts(known: KnownAnswers) -> None:
    kernel = PackedKernel(known.entries, known.scale)
    ones = torch.ones_like(known.scale)[:, None, None]
    screened = kernels.screen(kernel, known.starts, _SCREEN_TOLERANCE * ones, _STEPS)
    _require(known.error(kernel.eigenvalue(screened.value).amin(1)) <= _SCREENED_ERROR, "screening")
    polished = kernels.polish(kernel, screened.point, _SEARCH.tol * ones, _STEPS, _SEARCH.rtol, _LONGER)
    lowest, best = kernel.eigenvalue(polished.value).min(1)
    winner = polished.point.take_along_dim(best[:, None, None], 1)[:, 0]
    _require(known.error(lowest) <= TOLERANCE, "its values")
    _require(known.error(_values_at(known, winner)) <= TOLERANCE, "its vectors")


_CHECKS = {Task.SEARCH: _check_search, Task.PROVE: _check_prove, Task.FROM_STARTS: _check_from_starts}


def _warn_once(cause: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        advice = f"Run `torchbiq selftest` for a report, or set {cuda.SWITCH}=0 to do without them and this warning."
        warnings.warn(f"torchbiq cannot use its CUDA kernels: {cause}. {advice}", RuntimeWarning, 2)


def _record(error: Exception, device: torch.device, program: Program | None) -> str:
    """Retire what this failure speaks against, and return it in words."""
    if isinstance(error, OutOfMemoryError):
        return f"{device} has too little free memory for them now ({error}); a later call will try again"
    cause = f"the CUDA kernel {program} failed" if program else "a CUDA kernel failed"
    cause += f" on {device}: {error}"
    return _retired.setdefault((program if isinstance(error, CompileError) else None, device), cause)


def record_failure(error: CudaError, device: torch.device, warns: bool) -> str:
    """Of a kernel that had passed its check. Returns the cause, which `warns` reports once."""
    with _lock:
        cause = _record(error, device, None)
        if warns:
            _warn_once(cause)
    return cause


def _try(program: Program, device: torch.device) -> str:
    if missing := cuda.not_installed():
        return _retired.setdefault((None, device), missing)
    try:
        with torch.no_grad():
            _CHECKS[program.task](known_answers(program.m, program.n, device))
    except (torch.OutOfMemoryError, ContextLostError):
        raise  # torch's own operations would fare no better
    except Exception as error:  # NVIDIA's packages have errors of many kinds
        return _record(error, device, program)
    _passed.add((program, device))
    return ""


def obstacle(program: Program, device: torch.device, warns: bool) -> str:
    """Why this kernel cannot run there, or "". With `warns`, each failure is reported once."""
    if reason := cuda.turned_off():
        return reason
    with _lock:
        cause = _retired.get((None, device)) or _retired.get((program, device), "")
        if not cause and (program, device) not in _passed:
            cause = _try(program, device)
        if cause and warns:
            _warn_once(cause)
    return cause


def forget() -> None:
    """Let every kernel be tried again."""
    with _lock:
        _passed.clear()
        _retired.clear()
        _warned.clear()
