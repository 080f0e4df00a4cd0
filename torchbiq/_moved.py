"""Import paths that a release had, and that its pickles name. Each is the module that has the code now."""

import importlib
import sys

MOVED = {
    "torchbiq.eigen.census": "torchbiq.spectra.real_pairs",
    "torchbiq.eigen.listing": "torchbiq.spectra.result",
    "torchbiq.eigen.spectrum": "torchbiq.spectra.spectrum",
}


def keep_old_paths() -> None:
    for old, new in MOVED.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(importlib.import_module(package), name, sys.modules[old])
