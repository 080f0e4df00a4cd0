"""Fails unless the installed torchbiq has every kernel that its platform should. It needs no torch."""

import importlib.util
import platform
import sys

from torchbiq import native

if native.unavailable():
    sys.exit(native.unavailable())
expected = native.INSTRUCTION_SETS if platform.machine() == "x86_64" else ("baseline",)
if missing := [name for name in expected if importlib.util.find_spec(f"_torchbiq_{name}") is None]:
    sys.exit(f"The wheel has no kernels for {', '.join(missing)}.")
print(native.description(), "in", native.module().__file__)
