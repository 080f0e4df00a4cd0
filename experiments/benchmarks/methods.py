"""L-BFGS, CG and PAM from the same starts, beside "auto"."""

import functools

import torchbiq as tb
from experiments.benchmarks.harness import race, speedup
from experiments.comparison import compare_methods


def describe(outcome):
    return f"{outcome.method} {outcome.seconds:.2g} s, {outcome.iterations:.0f} iterations, {outcome.hit:.0%} hit"


def run():
    tb.m_eig(tb.gallery.gaussian(4, 4))  # the first call pays for imports
    for n in (3, 5, 10, 20, 50):
        A = tb.gallery.gaussian(n, n)
        outcomes = compare_methods(A, starts=32, max_iter=1500)
        (auto,) = race(functools.partial(tb.m_eig, A, starts=32), rounds=2)
        detail = "; ".join(map(describe, outcomes))
        fastest = min(outcomes, key=lambda outcome: outcome.seconds)
        work = f'"auto", 32 starts, Gaussian {n} × {n}'
        yield speedup(work, fastest.method, auto.seconds, fastest.seconds, None, detail=detail)
