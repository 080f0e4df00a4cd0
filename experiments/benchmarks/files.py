"""Reading and screening a large table of materials, as multiples of the time that NumPy takes to load its numbers."""

import contextlib
import csv
import io
import tempfile
from pathlib import Path

import numpy as np

import torchbiq as tb
from experiments.benchmarks.harness import Row, race
from torchbiq.cli import main

COUNT = 100_000


def write_table(path):
    factors = np.random.default_rng(0).normal(0, 5, (COUNT, 6, 6))
    stable = factors @ factors.swapaxes(1, 2) + 20 * np.eye(6)
    matrices = stable.round(4).reshape(COUNT, 36)
    constants = [f"C{i}{j}" for i in range(1, 7) for j in range(1, 7)]
    with path.open("w") as stream:
        print("name", *constants, sep=",", file=stream)
        for index, row in enumerate(matrices.tolist()):
            print(f"m{index}", *row, sep=",", file=stream)


def run():
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        table = Path(folder, "materials.csv")
        results = Path(folder, "results.csv")
        write_table(table)
        peer, read, command = race(
            lambda: np.loadtxt(table, delimiter=",", skiprows=1, usecols=range(1, 37)),
            lambda: tb.io.read(table),
            lambda: main(["eig", str(table), "--csv", "-o", str(results)]),
        )
        values = [float(row["value"]) for row in csv.DictReader(io.StringIO(results.read_text()))]
    same = np.array_equal(tb.to_voigt(read.result.tensor).reshape(COUNT, 36), peer.result)
    solved = np.allclose(values, tb.m_eig(read.result.tensor).value)
    for work, timed, bar, right in (("io.read", read, 10, same), ("torchbiq eig --csv", command, 30, solved)):
        times = timed.seconds / peer.seconds
        detail = f"{timed.seconds:.2f} s against {peer.seconds:.2f} s"
        met = right and times <= bar
        yield Row(f"{work}, {COUNT:,} materials", "numpy.loadtxt", f"{times:.1f}", f"{bar}", met, detail)
