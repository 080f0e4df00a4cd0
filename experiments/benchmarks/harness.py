"""Timing and memory measurements, and the rows that benchmarks report."""

import multiprocessing
import os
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


@dataclass
class Row:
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


def race(*calls: Callable[[], Any], rounds: int = 3, patience: float = 20.0) -> list[Timed]:
    """The best time of each call. They take turns, so that a busy spell hits all; slow ones run only once."""
    best = [Timed(float("inf"), None) for _ in calls]
    for turn in range(rounds):
        for timed, call in zip(best, calls, strict=True):
            if turn == 0 or timed.seconds < patience:
                start = time.perf_counter()
                timed.result = call()
                timed.seconds = min(timed.seconds, time.perf_counter() - start)
    return best


def speedup(
    work: str, peer: str, ours: float, theirs: float, bar: float | None, right: bool = True, detail: str = ""
) -> Row:
    """A ratio of times. It meets its bar only if our answer is `right` too."""
    text = (
        f"{ours:.3g} s against {theirs:.3g} s" + (f"; {detail}" if detail else "") + ("" if right else "; WRONG ANSWER")
    )
    ratio = theirs / ours
    figure = f"{ratio:.0f}×" if ratio >= 10 else f"{ratio:.2g}×"
    return Row(
        work,
        peer,
        figure,
        "" if bar is None else f"{bar:.2g}×" if bar < 10 else f"{bar:g}×",
        None if bar is None and right else bool(right and ratio >= (bar or 0)),
        text,
    )


def skipped(work: str, reason: str) -> Row:
    return Row(work, "", "skipped", detail=reason)


def _watched(make: Callable[[], Any], work: Callable[[Any], Any]) -> tuple[float, float, Any]:
    data = make()
    process = psutil.Process()
    done = threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            readings.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = work(data)
    seconds = time.perf_counter() - start
    done.set()
    return seconds, (max(readings) - readings[0]) / 1e6, result


def footprint(make: Callable[[], Any], work: Callable[[Any], Any]) -> tuple[float, float, Any]:
    """Seconds, peak resident MB beyond the input, and the result of `work(make())`, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watched, make, work).result()
