"""An NVIDIA device as far as a CPU can play one, for tests and for counts. It says nothing about times.

The library compiles its kernels with the real NVRTC, and launches them through the real `cuda-bindings`. Behind those
stands `driver`, which runs the PTX as `ptx` translates it, on the memory of `pretend_device`'s tensors. That leaves
untested the machine code that is made of the PTX, NVIDIA's driver, and the order of work on streams.
"""

import contextlib
import shutil
from types import SimpleNamespace
from unittest import mock

import torch

from experiments.emulated_gpu import driver
from experiments.emulated_gpu.pretend_device import DEVICE, PretendTensor, pretend_device
from torchbiq.native import cuda, small
from torchbiq.native.cuda import guard, kernels

STREAM = 0x5EED  # the handle of the current one


def unavailable():
    """Why there can be no such device here, or ""."""
    if torch.cuda.is_available():
        return "a process cannot have both NVIDIA's driver and its stand-in"
    if not shutil.which("cc"):
        return "PTX is translated for a C compiler, and there is none"
    return cuda.not_installed()


_compiled = {}  # by all that NVRTC is given, so that each test need not wait for it


def forget_kernels():
    """The next call finds the device as at its first use."""
    kernels.loaded.cache_clear()
    guard.forget()


@contextlib.contextmanager
def emulated_gpu(cache_folder):
    """Yields the stand-in driver. Within this, tensors on `DEVICE` are to the library those of an NVIDIA device."""
    from torchbiq.native.cuda import compiler

    stand_in = driver.installed()
    stand_in.launches.clear()
    stand_in.fault = driver.SUCCESS  # as in a new process
    compile_program = compiler.compile_program

    def compile_and_keep_ptx(program, architecture):
        key = (program, architecture, *compiler.headers().values())
        if key not in _compiled:
            _compiled[key] = compile_program(program, architecture)
        compiled = _compiled[key]
        stand_in.ptx_of[compiled.binary] = compiled.ptx
        return compiled

    def hand_over(tensor):
        stand_in.regions.append((tensor.held.data_ptr(), tensor.held.nbytes))
        return tensor.held.data_ptr()

    with (
        mock.patch.dict("os.environ", {compiler.CACHE_FOLDER: str(cache_folder)}),
        mock.patch.object(compiler, "compile_program", compile_and_keep_ptx),
        mock.patch.object(cuda, "is_nvidia", lambda device: device == DEVICE),
        mock.patch.object(small, "PLAIN_TYPES", (*small.PLAIN_TYPES, PretendTensor)),
        mock.patch.object(PretendTensor, "data_ptr", hand_over),
        mock.patch.object(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=STREAM)),
        pretend_device(is_lost=lambda: bool(stand_in.fault)),
    ):
        yield stand_in
