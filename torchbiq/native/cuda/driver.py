"""Loads and launches kernels through NVIDIA's driver, in the context and on the stream that torch uses."""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from cuda.bindings import driver
from torch import Tensor

from torchbiq.native.cuda import SWITCH, ContextLostError, CudaError, OutOfMemoryError
from torchbiq.native.cuda.programs import THREADS

#: A kernel takes these as a pointer, an `Index` and a `double`.
Argument = Tensor | int | float

# The errors after which, as NVIDIA's cuda.h says, all further work fails. By name, since older bindings lack some.
_STICKY = {
    "CUDA_ERROR_ASSERT",
    "CUDA_ERROR_CONTAINED",
    "CUDA_ERROR_EXTERNAL_DEVICE",
    "CUDA_ERROR_HARDWARE_STACK_ERROR",
    "CUDA_ERROR_ILLEGAL_ADDRESS",
    "CUDA_ERROR_ILLEGAL_INSTRUCTION",
    "CUDA_ERROR_INVALID_ADDRESS_SPACE",
    "CUDA_ERROR_INVALID_PC",
    "CUDA_ERROR_LAUNCH_FAILED",
    "CUDA_ERROR_LAUNCH_TIMEOUT",
    "CUDA_ERROR_MISALIGNED_ADDRESS",
    "CUDA_ERROR_MPS_CLIENT_TERMINATED",
    "CUDA_ERROR_TENSOR_MEMORY_LEAK",
}


def _call(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> Any:
    """The one result of a function of the driver, or None."""
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:  # its library is looked for at the first call
        raise CudaError(f"NVIDIA's driver does not load ({error})") from error
    if status == driver.CUresult.CUDA_SUCCESS:
        return results[0] if results else None
    failure = f"{function.__name__} gave {status.name}"
    if status.name in _STICKY:
        raise ContextLostError(
            f"{failure}. After this error CUDA can do no more work in this process, so start it again. The cause is a "
            f"kernel of torchbiq or one that ran before it; set {SWITCH}=0 to rule out the first."
        )
    if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        raise OutOfMemoryError(failure)
    raise CudaError(failure)


def _call_with_room(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> Any:
    """Code and the threads' stacks lie outside torch's allocator, whose cache may hold all that is free."""
    try:
        return _call(function, *arguments)
    except OutOfMemoryError:
        torch.cuda.empty_cache()
        return _call(function, *arguments)


def version() -> tuple[int, int]:
    """The newest CUDA that the driver runs."""
    major, rest = divmod(_call(driver.cuDriverGetVersion), 1000)
    return major, rest // 10


def _handle(device: torch.device) -> Any:
    _call(driver.cuInit, 0)
    return _call(driver.cuDeviceGet, device.index)


def architecture(device: torch.device) -> str:
    attributes = driver.CUdevice_attribute
    handle = _handle(device)
    major = _call(driver.cuDeviceGetAttribute, attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR, handle)
    minor = _call(driver.cuDeviceGetAttribute, attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR, handle)
    return f"sm_{major}{minor}"


@functools.cache
def _primary_context(device: torch.device) -> Any:
    """The context that torch's memory belongs to. It is held as long as the process lives."""
    return _call(driver.cuDevicePrimaryCtxRetain, _handle(device))


@contextlib.contextmanager
def _in_context_of(device: torch.device) -> Iterator[None]:
    """The thread's current context may be another device's, or none."""
    _call(driver.cuCtxPushCurrent, _primary_context(device))
    try:
        yield
    finally:
        _call(driver.cuCtxPopCurrent)


class Module:
    """The kernels of one binary, on one device."""

    def __init__(self, binary: bytes, device: torch.device) -> None:
        self.device = device
        with _in_context_of(device):
            self._handle = _call_with_room(driver.cuModuleLoadData, binary)

    def _typed(self, argument: Argument) -> tuple[int | float, type]:
        if isinstance(argument, Tensor):
            assert argument.device == self.device and argument.is_contiguous()
            return argument.data_ptr(), ctypes.c_void_p
        if isinstance(argument, float):
            return argument, ctypes.c_double
        return int(argument), ctypes.c_longlong

    def launch(self, name: str, threads: int, *arguments: Argument) -> None:
        """Runs a kernel, whose first argument is its number of `threads`."""
        if threads == 0:
            return
        values, types = zip(*map(self._typed, (threads, *arguments)), strict=True)
        stream = driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
        blocks = (math.ceil(threads / THREADS), 1, 1)
        block = (THREADS, 1, 1)
        shared_bytes = 0
        with _in_context_of(self.device):
            kernel = _call_with_room(driver.cuModuleGetFunction, self._handle, name.encode())
            _call_with_room(driver.cuLaunchKernel, kernel, *blocks, *block, shared_bytes, stream, (values, types), 0)
            # Only a wait shows a kernel's fault. Every caller reads a result next, so it costs little.
            _call(driver.cuStreamSynchronize, stream)
