"""The program that runs NVRTC in a process of its own, whose crash or hunger for memory cannot harm the caller's.

It reads one request in JSON and writes one answer. It imports neither torch nor torchbiq, so it starts at once.
"""

import base64
import ctypes
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def limit_memory(size: int) -> None:
    if sys.platform == "linux":
        import resource

        _, allowed = resource.getrlimit(resource.RLIMIT_DATA)
        if allowed == resource.RLIM_INFINITY or allowed > size:
            resource.setrlimit(resource.RLIMIT_DATA, (size, size))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def preload(library: str) -> None:
    """NVIDIA's bindings take an NVRTC that is loaded already before they look for the newest."""
    if Path(library).is_absolute():  # some of NVIDIA's wheels do not find the library that lies beside theirs
        for builtins in Path(library).parent.glob("libnvrtc-builtins.so*"):
            ctypes.CDLL(str(builtins))
    ctypes.CDLL(library)


def call(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> list[Any]:
    status, *results = function(*arguments)
    if status.value != 0:
        raise RuntimeError(f"{function.__name__} gave {status.name}")
    return results


def fetch(handle: Any, size_of: Callable[..., Any], content_of: Callable[..., Any]) -> bytes:
    (size,) = call(size_of, handle)
    content = bytearray(size)
    call(content_of, handle, content)
    return bytes(content)


def text(content: bytes) -> str:
    return content.rstrip(b"\0").decode(errors="replace")


def describe() -> dict[str, Any]:
    from cuda.bindings import nvrtc

    (architectures,) = call(nvrtc.nvrtcGetSupportedArchs)
    return {"version": call(nvrtc.nvrtcVersion), "architectures": architectures}


def compile_source(file_name: str, source: str, headers: dict[str, str], options: list[str]) -> dict[str, Any]:
    """The log; and unless that tells of an error, the machine code and the PTX."""
    from cuda.bindings import nvrtc

    names = [name.encode() for name in headers]
    texts = [header.encode() for header in headers.values()]
    (handle,) = call(nvrtc.nvrtcCreateProgram, source.encode(), file_name.encode(), len(names), texts, names)
    (status,) = nvrtc.nvrtcCompileProgram(handle, len(options), [option.encode() for option in options])
    log = text(fetch(handle, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog))
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(f"{status.name}: {log}")
    binary = fetch(handle, nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)
    ptx = text(fetch(handle, nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX))
    return {"log": log, "binary": base64.b64encode(binary).decode(), "ptx": ptx}


def main() -> None:
    request = json.load(sys.stdin)
    sys.path[:] = request["path"]
    limit_memory(request["memory"])
    try:
        if request["library"]:
            preload(request["library"])
        answer = compile_source(**request["program"]) if request["program"] else describe()
    except Exception as error:  # NVIDIA's packages have errors of many kinds
        sys.exit(str(error) or repr(error))
    print("\n" + json.dumps(answer))  # on a line of its own, whatever a site's start-up has printed


if __name__ == "__main__":
    main()
