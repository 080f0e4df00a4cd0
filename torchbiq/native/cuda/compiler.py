"""Compiles a program with NVRTC, which needs no device and no toolkit, and keeps the result on disk.

NVRTC aborts its process when memory runs out, so it gets one of its own.
"""

import base64
import contextlib
import ctypes.util
import functools
import hashlib
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchbiq.native.cuda import CompileError, CudaError
from torchbiq.native.cuda.programs import Program, headers

#: The environment variable that names the folder of compiled kernels.
CACHE_FOLDER = "TORCHBIQ_CACHE"

# What the compiler's process may take. Each is several times what the largest kernel needs.
MEMORY_LIMIT = 2**31  # bytes
TIME_LIMIT = 300  # seconds

_PROCESS = Path(__file__).with_name("nvrtc_process.py")
# From 12.9 on, NVRTC starts the driver for a cache of its own, and a hit there has no log.
_WITHOUT_DRIVER = {"CUDA_CACHE_DISABLE": "1", "CUDA_VISIBLE_DEVICES": ""}
_DIGEST_BYTES = hashlib.sha256().digest_size
_MOST_LOG = 2000  # characters in an error's message
_RESOURCES = re.compile(
    r"Function properties for (\w+).*?(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers",
    re.DOTALL,
)


class Resources(NamedTuple):
    """What one thread of a kernel takes."""

    registers: int
    spilled_bytes: int
    stack_bytes: int


class Compiled(NamedTuple):
    binary: bytes  # machine code, which the driver loads as it is
    ptx: str
    resources: dict[str, Resources]  # by kernel


class Nvrtc(NamedTuple):
    version: tuple[int, int]
    architectures: list[str]  # that it compiles for

    def __str__(self) -> str:
        return "NVRTC {}.{}".format(*self.version)


def library() -> str:
    """The NVRTC of torch's own major version of CUDA, which the driver is sure to run; or "" to take any."""
    if torch.version.cuda is None:
        return ""
    major = torch.version.cuda.split(".")[0]
    name = f"libnvrtc.so.{major}"
    wheels = (path for folder in sys.path for path in Path(folder).glob(f"nvidia/*/lib/{name}"))
    in_environment = Path(sys.prefix, "lib").glob(name)  # as conda has it
    if found := next(itertools.chain(wheels, in_environment), None):
        return str(found.resolve())
    return name if ctypes.util.find_library("nvrtc") == name else ""


def _ask(program: dict[str, Any] | None) -> dict[str, Any]:
    """The answer of `nvrtc_process`. Its failure is a RuntimeError."""
    request = {"path": [str(folder) for folder in sys.path], "library": library(), "memory": MEMORY_LIMIT}
    try:
        process = subprocess.run(
            [sys.executable, "-P", _PROCESS],  # -P keeps the modules beside it from hiding others
            input=json.dumps(request | {"program": program}),
            capture_output=True,
            env=os.environ | _WITHOUT_DRIVER,
            errors="replace",
            timeout=TIME_LIMIT,
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError(f"it was stopped after {TIME_LIMIT} s") from None
    except OSError as error:
        raise RuntimeError(f"no process for it could be started: {error}") from error
    message = process.stderr.strip()[:_MOST_LOG]
    if process.returncode < 0:
        ending = signal.strsignal(-process.returncode)
        raise RuntimeError(f"it crashed ({ending}), with {MEMORY_LIMIT // 2**20} MiB allowed. {message}".strip())
    if process.returncode > 0 or not process.stdout:
        raise RuntimeError(message)
    return json.loads(process.stdout.splitlines()[-1])


@functools.cache
def nvrtc() -> Nvrtc:
    try:
        answer = _ask(None)
    except RuntimeError as error:
        raise CudaError(f"NVRTC does not load ({error}); install torchbiq with its extra [cuda]") from error
    return Nvrtc(tuple(answer["version"]), [f"sm_{number}" for number in answer["architectures"]])


def require_runnable(driver_version: tuple[int, int]) -> None:
    """A driver runs the machine code of its own major version of CUDA, and of earlier ones."""
    major, minor = driver_version
    if nvrtc().version[0] > major:
        package = "nvidia-cuda-nvrtc-cu12" if major == 12 else f"nvidia-cuda-nvrtc=={major}.*"
        raise CudaError(f"the driver for CUDA {major}.{minor} cannot run what {nvrtc()} compiles; install {package}")


def compile_program(program: Program, architecture: str) -> Compiled:
    if architecture not in nvrtc().architectures:
        raise CudaError(f"{nvrtc()} does not compile for {architecture}, but {', '.join(nvrtc().architectures)}")
    job = {
        "file_name": f"{program.task.value}.cu",
        "source": program.source(),
        "headers": headers(),
        "options": program.options(architecture),
    }
    try:
        answer = _ask(job)
    except RuntimeError as error:
        raise CompileError(f"{nvrtc()} did not compile {program}: {error}") from error
    resources = {
        kernel: Resources(int(registers), int(spilled), int(stack))
        for kernel, stack, spilled, registers in _RESOURCES.findall(answer["log"])
    }
    return Compiled(base64.b64decode(answer["binary"]), answer["ptx"], resources)


def _cache_path(program: Program, architecture: str) -> Path:
    """Named by all that the binary depends on."""
    inputs = [nvrtc().version, program.options(architecture), program.source(), headers()]
    key = hashlib.sha256(json.dumps(inputs).encode()).hexdigest()
    all_caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get(CACHE_FOLDER) or Path(all_caches, "torchbiq")
    return Path(folder, f"{key}.kernel")


def _store(path: Path, binary: bytes) -> None:
    """Several processes may do so at once, so a file gets its name only when it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        partial = Path(scratch, path.name)
        partial.write_bytes(hashlib.sha256(binary).digest() + binary)
        partial.replace(path)


def cached_binary(program: Program, architecture: str) -> bytes:
    """A cache that is damaged, or cannot be written, only costs the time to compile."""
    path = _cache_path(program, architecture)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        binary = stored[_DIGEST_BYTES:]
        if stored[:_DIGEST_BYTES] == hashlib.sha256(binary).digest():
            return binary
    binary = compile_program(program, architecture).binary
    with contextlib.suppress(OSError):
        _store(path, binary)
    return binary
