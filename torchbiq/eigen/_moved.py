"""Modules that a release had in this package, and that its pickles name."""

import importlib
import sys
from types import ModuleType

MOVED = {
    "torchbiq.eigen.census": "torchbiq.spectra.real_pairs",
    "torchbiq.eigen.listing": "torchbiq.spectra.result",
    "torchbiq.eigen.spectrum": "torchbiq.spectra.spectrum",
}


class _Forwarding(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk sys.modules must not cause imports
            raise AttributeError(name)
        return getattr(importlib.import_module(MOVED[self.__name__]), name)


def keep_old_paths() -> None:
    sys.modules.update({old: _Forwarding(old) for old in MOVED})
