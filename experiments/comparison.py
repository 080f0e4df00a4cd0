"""L-BFGS, CG and PAM on one tensor, from the same starts."""

import time
from dataclasses import dataclass

import torchbiq as tb


@dataclass
class Outcome:
    method: str
    value: float
    seconds: float
    iterations: float  # the mean over the starts
    converged: float  # the share of the starts
    hit: float  # the share within 1e-6 of scale of the best value of any method


def compare_methods(A, starts: int, max_iter: int) -> list[Outcome]:
    runs = {}
    for method in ("lbfgs", "cg", "pam"):
        begin = time.perf_counter()
        runs[method] = (
            tb.m_eig(A, method=method, starts=starts, max_iter=max_iter, all_starts=True).starts,
            time.perf_counter() - begin,
        )
    target = min(every.value.min() for every, _ in runs.values()) + 1e-6 * A.abs().max()
    return [
        Outcome(
            method,
            float(every.value.min()),
            seconds,
            *(float(t.double().mean()) for t in (every.iterations, every.converged, every.value <= target)),
        )
        for method, (every, seconds) in runs.items()
    ]
