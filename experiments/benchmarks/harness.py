"""Timing and memory measurements, and the rows that benchmarks report."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

#: Real materials and graphs with reference answers. They are not shipped; benchmarks skip them if absent.
DATA = Path(os.environ.get("TORCHBIQ_DATA") or Path(__file__).parents[2] / "data")
NO_DATA = "TORCHBIQ_DATA names no folder that holds the reference data"

_BYTES_PER_MB = 1e6
_POLL_SECONDS = 0.002  # a large array takes longer than this to fill, so no peak is missed
_WHOLE_FROM = 10  # a ratio this large is printed without decimals


@dataclass
class Row:
    """One line of the table. `met` says whether the figure meets its bar, and is None if nothing is checked."""

    work: str
    peer: str
    figure: str
    bar: str = ""
    met: bool | None = None
    detail: str = ""


@dataclass
class Timed:
    seconds: float
    result: Any


@dataclass
class Footprint:
    seconds: float
    megabytes: float  # the peak of resident memory, beyond the input
    result: Any


def race(*calls: Callable[[], Any], rounds: int = 3, patience: float = 20.0) -> list[Timed]:
    """The best time of each call.

    The calls take turns, so that a busy spell hits them all. One that takes over `patience` seconds runs only once.
    """
    best = [Timed(float("inf"), None) for _ in calls]
    for turn in range(rounds):
        for timed, call in zip(best, calls, strict=True):
            if turn == 0 or timed.seconds < patience:
                start = time.perf_counter()
                timed.result = call()
                timed.seconds = min(timed.seconds, time.perf_counter() - start)
    return best


def time_once(call: Callable[[], Any]) -> Timed:
    (timed,) = race(call, rounds=1)
    return timed


def _times(ratio: float) -> str:
    if ratio >= _WHOLE_FROM:
        return f"{ratio:.0f}×"
    return f"{ratio:.2g}×"


def speedup(
    work: str, peer: str, ours: float, theirs: float, bar: float | None, right: bool = True, detail: str = ""
) -> Row:
    """The ratio of their seconds to ours. It meets its bar only if our answer is `right` too."""
    ratio = theirs / ours
    row = Row(work, peer, _times(ratio), detail=f"{ours:.3g} s against {theirs:.3g} s")
    if detail:
        row.detail += f"; {detail}"
    if bar is not None:
        row.bar = _times(bar)
        row.met = bool(ratio >= bar)
    if not right:
        row.detail += "; WRONG ANSWER"
        row.met = False
    return row


def skipped(work: str, reason: str) -> Row:
    return Row(work, "", "skipped", detail=reason)


def _measure(make: Callable[[], Any], work: Callable[[Any], Any]) -> Footprint:
    data = make()
    process = psutil.Process()
    done = threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(_POLL_SECONDS):
            readings.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    timed = time_once(lambda: work(data))
    done.set()
    growth = max(readings) - readings[0]
    return Footprint(timed.seconds, growth / _BYTES_PER_MB, timed.result)


def _import_from(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import torchbiq

    if not Path(torchbiq.__file__).is_relative_to(checkout):
        raise ImportError(f"{checkout} holds no torchbiq.")


def process_in(checkout: Path) -> ProcessPoolExecutor:
    """A process that runs these experiments on the torchbiq of a `checkout`."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _import_from, (checkout.resolve(),))


def footprint(make: Callable[[], Any], work: Callable[[Any], Any]) -> Footprint:
    """The time and memory of `work(make())`, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, make, work).result()
