"""Runs each benchmark in a fresh process with a fixed number of threads, and prints one table."""

import dataclasses
import importlib
import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.tables import markdown

MODULES = (
    *(
        "search",
        "covariances",
        "accuracy",
        "proofs",
        "training",
        "kernels",
        "devices",
        "startup",
        "files",
        "elasticity",
    ),
    *("optimizers", "methods", "relaxations", "spectra", "ranks", "entanglement", "large_proofs"),
)
_ALSO_AT_MORE_THREADS = ("search",)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")


def hardware() -> str:
    import torch

    from torchbiq import native

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.processor()
    return f"{name}, {os.cpu_count()} cores; torch {torch.__version__}; {native.description()}"


def main(names: Sequence[str], threads: Sequence[int]) -> int:
    """Returns 1 if a benchmark failed or missed its bar. Bars apply at one thread."""
    rows = []
    failed = False
    for count in threads:
        for name in names if count == threads[0] else [name for name in names if name in _ALSO_AT_MORE_THREADS]:
            print(f"running {name} at {count} thread(s)", file=sys.stderr)
            environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(count))
            run = subprocess.run(
                [sys.executable, "-m", __name__, name], env=environment, stdout=subprocess.PIPE, text=True
            )
            failed |= run.returncode != 0
            for row in (json.loads(line) for line in run.stdout.splitlines() if line.startswith('{"work"')):
                bar = (
                    f"{row['bar']} {'met' if row['met'] else 'MISSED'}" if row["met"] is not None and count == 1 else ""
                )
                failed |= "MISSED" in bar
                rows.append([row["work"], row["peer"], count, row["figure"], bar, row["detail"]])
    print(f"{hardware()}\n\n{markdown(['work', 'peer', 'threads', 'measured', 'bar', 'detail'], rows)}")
    return int(failed)


if __name__ == "__main__":
    for measured in importlib.import_module(f"experiments.benchmarks.{sys.argv[1]}").run():
        print(json.dumps(dataclasses.asdict(measured)), flush=True)
