"""Runs a solver in full precision, whatever shortcuts its caller has switched on."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from torchbiq._torch_compat import own_matmul_precision

P = ParamSpec("P")
R = TypeVar("R")
_MATMULS: dict[str, Any] = {name: getattr(torch.backends, name).matmul for name in ("cuda", "mkldnn")}


class Precision:
    """The caller's settings that shorten float32 products: autocast, and TF32 or bfloat16 in `matmul`."""

    def __init__(self) -> None:
        self.autocast = {d: torch.get_autocast_dtype(d) for d in ("cpu", "cuda") if torch.is_autocast_enabled(d)}
        self.is_short = any(matmul.fp32_precision not in ("none", "ieee") for matmul in _MATMULS.values())
        self.products = {name: own_matmul_precision(name) for name in _MATMULS} if self.is_short else {}

    def _call(self, call: Callable[[], R], full: bool) -> R:
        if not (self.autocast or self.is_short):
            return call()
        with contextlib.ExitStack() as stack:
            for device, dtype in self.autocast.items():
                stack.enter_context(torch.autocast(device, dtype, enabled=not full))
            for name, own in self.products.items():
                stack.callback(setattr, _MATMULS[name], "fp32_precision", own_matmul_precision(name))
                _MATMULS[name].fp32_precision = "ieee" if full else own
            return call()

    def in_full(self, call: Callable[[], R]) -> R:
        """Call without them."""
        return self._call(call, full=True)

    def restored(self, call: Callable[[], R]) -> R:
        """From within `in_full`, call with them."""
        return self._call(call, full=False)


def full_precision_eager(function: Callable[P, R]) -> Callable[P, R]:
    """Shield a solver from its caller's `Precision`, and keep torch.compile from tracing its loop."""

    def in_full_precision(*args: P.args, **kwargs: P.kwargs) -> R:
        return Precision().in_full(lambda: function(*args, **kwargs))

    untraced: list[Callable[P, R]] = []

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Importing dynamo takes over a second, and nothing can be tracing before it is imported.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(in_full_precision)(*args, **kwargs)
        if "torch._dynamo" in sys.modules:
            if not untraced:
                untraced.append(torch.compiler.disable(in_full_precision))
            return untraced[0](*args, **kwargs)
        return in_full_precision(*args, **kwargs)

    return wrapper
