"""`torchbiq selftest`: each backend and device of this machine against known answers, as a report to paste."""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch

from torchbiq import gallery, native
from torchbiq._choices import BackendName
from torchbiq._version import __version__
from torchbiq.certificate.checker import verify
from torchbiq.certificate.prover import certify
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import identity
from torchbiq.native import cuda
from torchbiq.native.cuda.programs import Program, Task
from torchbiq.native.known_answers import KnownAnswers, known_answers

_LARGER_COUNT = 28  # tensors: the identity, and one of each minimum, stiffness and unit
_SEARCH_ERROR = 1e-9  # of the largest entry, as all errors here
_PROOF_ERROR = 1e-6  # the default width of a bracket
_CHOI_SHIFT = 0.01  # Choi's form has the minimum 0 and is no sum of squares, so the later stages must prove this
_COMPILED = (
    Program(Task.SEARCH, 3, 3),
    Program(Task.PROVE, 3, 3),
    Program(Task.FROM_STARTS, 4, 4),
    Program(Task.FROM_STARTS, cuda.MAX_SIDE, cuda.MAX_SIDE),
)
_RUN_ROW = "{:<8} {:<16} {:<14} {:>8} {:>10} {:>10}  {}"
_COMPILE_ROW = "{:<8} {:<14} {:>9} {:>11} {:>11} {:>10}"


class _Target(NamedTuple):
    device: torch.device
    backend: BackendName
    instruction_set: str = ""
    unavailable: str = ""  # why it is not meant to run here, which is no failure


class _Check(NamedTuple):
    name: str
    problems: Callable[[torch.device], KnownAnswers]
    error: Callable[[KnownAnswers, BackendName], float]
    allowed: float


def _search_error(known: KnownAnswers, backend: BackendName) -> float:
    return known.error(m_eig(known.entries, backend=backend).value)


def _proof_error(known: KnownAnswers, backend: BackendName) -> float:
    cert = certify(known.entries, backend=backend)
    if not verify(known.entries, cert).all():
        return torch.inf
    return max(known.error(cert.lower), known.error(cert.upper))


def _small(device: torch.device) -> KnownAnswers:
    return known_answers(3, 3, device)


def _larger(device: torch.device) -> KnownAnswers:
    return KnownAnswers(*(field[:_LARGER_COUNT] for field in known_answers(cuda.MAX_SIDE, cuda.MAX_SIDE, device)))


def _choi(device: torch.device) -> KnownAnswers:
    entries = (gallery.choi() + _CHOI_SHIFT * identity(3, 3)).to(device)[None]
    minimum = entries.new_full((1,), _CHOI_SHIFT)
    return KnownAnswers(entries, minimum, entries.abs().max()[None], starts=entries.new_empty(0))


_CHECKS = (
    _Check("m_eig 3 x 3", _small, _search_error, _SEARCH_ERROR),
    _Check("m_eig 8 x 8", _larger, _search_error, _SEARCH_ERROR),
    _Check("certify 3 x 3", _small, _proof_error, _PROOF_ERROR),
    _Check("certify Choi", _choi, _proof_error, _PROOF_ERROR),
)


def gpus() -> dict[torch.device, str]:
    """Each with its name."""
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return {torch.device("cuda", index): torch.cuda.get_device_name(index) for index in range(count)}


def _targets() -> Iterator[_Target]:
    cpu = torch.device("cpu")
    yield _Target(cpu, "torch")
    if native.unavailable():
        yield _Target(cpu, "native", unavailable=native.unavailable())
    for name in native.instruction_sets():
        yield _Target(cpu, "native", name)
    for device in gpus():
        yield _Target(device, "torch")
        if cuda.is_nvidia(device):
            yield _Target(device, "native", unavailable=cuda.turned_off() or cuda.not_installed())


@contextlib.contextmanager
def _forcing(instruction_set: str) -> Iterator[None]:
    before = os.environ.get(native.FORCED_BY)
    os.environ[native.FORCED_BY] = instruction_set
    try:
        yield
    finally:
        del os.environ[native.FORCED_BY]
        if before is not None:
            os.environ[native.FORCED_BY] = before


def _cuda_versions() -> Iterator[str]:
    if missing := cuda.not_installed():
        yield f"NVRTC: none; {missing}"
        return
    from torchbiq.native.cuda import compiler, driver

    try:
        yield str(compiler.nvrtc())
        for device, name in gpus().items():
            if cuda.is_nvidia(device):
                major, minor = driver.version()
                yield f"{device}: {name}, {driver.architecture(device)}, driver for CUDA {major}.{minor}"
    except cuda.CudaError as error:
        yield str(error)


def _print_versions() -> None:
    print(f"torchbiq {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    for line in _cuda_versions():
        print(line)
    if not gpus():
        print("torch sees no GPU")
    print()


def _run_check(target: _Target, check: _Check) -> tuple[bool, list[str]]:
    """Whether it agrees, and the report's last four columns. The first call compiles and warms up."""
    errors = []
    times = []
    try:
        known = check.problems(target.device)
        for _ in range(2):
            began = time.perf_counter()
            errors.append(check.error(known, target.backend))  # reading a number waits for the device
            times.append(f"{1000 * (time.perf_counter() - began):.1f}")
    except Exception as error:  # whatever it is, it belongs in the report
        return False, ["", "", "", f"FAILED: {type(error).__name__}: {error}"]
    agrees = max(errors) <= check.allowed
    return agrees, [f"{max(errors):.0e}", *times, "agrees" if agrees else "DISAGREES"]


def run_checks() -> bool:
    """Prints the report, and returns whether all that ran agrees."""
    _print_versions()
    print(_RUN_ROW.format("device", "backend", "check", "error", "first ms", "again ms", "result"))
    failures = 0
    for target in _targets():
        names = (str(target.device), f"{target.backend} {target.instruction_set}")
        if target.unavailable:
            print(_RUN_ROW.format(*names, "", "", "", "", f"not run: {target.unavailable}"))
            continue
        for check in _CHECKS:
            with _forcing(target.instruction_set):
                agrees, columns = _run_check(target, check)
            print(_RUN_ROW.format(*names, check.name, *columns), flush=True)
            failures += not agrees
    print(f"\nChecks that failed: {failures}." if failures else "\nAll that ran agree with the known answers.")
    return failures == 0


def compile_kernels(architectures: Sequence[str]) -> bool:
    """Prints what a thread of each kernel takes, and returns whether all compiled."""
    if missing := cuda.not_installed():
        raise ValueError(f"--compile cannot run: {missing}.")
    from torchbiq.native.cuda import compiler

    try:
        known = compiler.nvrtc().architectures
    except cuda.CudaError as error:
        raise ValueError(f"--compile cannot run: {error}.") from error
    if unknown := [name for name in architectures if name not in known]:
        raise ValueError(f"{compiler.nvrtc()} does not know {unknown[0]!r}. It has {', '.join(known)}.")

    _print_versions()
    print(_COMPILE_ROW.format("target", "kernel", "registers", "spill bytes", "stack bytes", "compile s"))
    failures = 0
    for architecture in architectures:
        for program in _COMPILED:
            began = time.perf_counter()
            try:
                compiled = compiler.compile_program(program, architecture)
            except cuda.CudaError as error:
                print(f"{architecture} FAILED: {error}")
                failures += 1
                continue
            seconds = f"{time.perf_counter() - began:.1f}"
            for kernel, resources in compiled.resources.items():
                name = f"{kernel} {program.m} x {program.n}"
                print(_COMPILE_ROW.format(architecture, name, *resources, seconds), flush=True)
    return failures == 0
