"""The kernels of `native/src` on NVIDIA devices, with one tensor or one start in each thread.

| module | its job |
|---|---|
| `programs` | the source of each kernel at one size |
| `compiler` | NVRTC, which `nvrtc_process` runs, and the cache of what it made |
| `driver` | loads and launches |
| `kernels` | tensors in, tensors out |
| `guard` | whether a device's kernels may be used |

Only `nvrtc_process` and `driver` import NVIDIA's packages, when a CUDA tensor first needs them.
"""

import importlib.util
import os

import torch

#: The environment variable that turns the kernels off.
SWITCH = "TORCHBIQ_CUDA"
#: The longest x or y. A start of the screening then just fits in a thread's registers.
MAX_SIDE = 8

_ON = ("", "1", "on", "true")
_OFF = ("0", "off", "false")


class CudaError(RuntimeError):
    """A kernel failed to compile, load, launch or agree."""


class CompileError(CudaError):
    """The compiler failed on one kernel, which says nothing of the others."""


class OutOfMemoryError(CudaError):
    """The driver lacks memory for now, which is no fault of a kernel."""


class ContextLostError(RuntimeError):
    """CUDA can do no more work in this process, so nothing falls back from this."""


def is_nvidia(device: torch.device) -> bool:
    """torch calls AMD's devices "cuda" too."""
    return device.type == "cuda" and torch.version.hip is None


def turned_off() -> str:
    """Why the user wants no kernel to run, or ""."""
    setting = os.environ.get(SWITCH, "")
    if setting.lower() not in _ON + _OFF:
        raise ValueError(f"{SWITCH} is {setting!r}. Set it to 0 to turn the CUDA kernels off, or unset it.")
    if setting.lower() in _OFF:
        return f"{SWITCH}={setting} turns the CUDA kernels off"
    return ""


def not_installed() -> str:
    """What to install before a kernel can be compiled, or ""."""
    if importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.bindings"):
        return ""
    return "the CUDA kernels need NVIDIA's cuda-bindings; install torchbiq with its extra [cuda]"
