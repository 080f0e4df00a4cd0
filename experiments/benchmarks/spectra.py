"""Complete Z-spectra beside a general polynomial solver."""

import functools
import importlib.util
import itertools

import numpy as np

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, footprint, race, skipped, speedup

PATH_TOLERANCE = 1e-8
ROOT_TOLERANCE = 1e-12
SINGULAR_TOLERANCE = 0.0  # pypolsys then chooses its own
ZERO_ROOT = 1e-6
ZERO_PART = 1e-7  # a real or imaginary part this small is rounding


def quartic(n):
    return tb.symmetrize_tensor(inputs.normal(n, n, n, n))


def polynomial_system(T):
    """`T x³ - x` as pypolsys takes it: each equation's count of terms, their coefficients, and their degrees."""
    n = len(T)
    monomials = list(itertools.combinations_with_replacement(range(n), 3))
    orderings = [len(set(itertools.permutations(monomial))) for monomial in monomials]
    cubic_degrees = [np.bincount(monomial, minlength=n) for monomial in monomials]
    coefficients = []
    degrees = []
    for i in range(n):
        coefficients += [count * T[i][monomial] for count, monomial in zip(orderings, monomials, strict=True)]
        degrees += cubic_degrees
        coefficients.append(-1)
        degrees.append(np.eye(n)[i])
    counts = np.full(n, len(monomials) + 1, np.int32)
    return counts, np.array(coefficients, complex), np.array(degrees, np.int32)


def pypolsys_values(T):
    """The real eigenvalues from `T x³ = x`, whose 3ⁿ paths are the fewest that a general solver can take."""
    import pypolsys

    n = len(T)
    pypolsys.polsys.init_poly(n, *polynomial_system(T))
    pypolsys.polsys.init_partition(*pypolsys.utils.make_h_part(n))
    pypolsys.polsys.solve(PATH_TOLERANCE, ROOT_TOLERANCE, SINGULAR_TOLERANCE)
    roots = pypolsys.polsys.myroots[:n].T
    roots = roots[np.abs(roots).max(1) > ZERO_ROOT]
    is_real = np.abs(roots.imag).max(1) < ZERO_PART
    is_imaginary = np.abs(roots.real).max(1) < ZERO_PART  # these have λ < 0
    squared_norms = (roots[is_real | is_imaginary] ** 2).sum(1)
    return (1 / squared_norms).real


def against_pypolsys():
    work = "Z-spectrum, order 4, n = 6"
    if not importlib.util.find_spec("pypolsys"):
        return skipped(work, "pypolsys, from the extra `peers`, is not installed")
    T = quartic(6)
    ours, peer = race(lambda: tb.z_spectrum(T), lambda: pypolsys_values(T.numpy()))
    distances = np.abs(peer.result[:, None] - ours.result.values.numpy())
    right = ours.result.complete and distances.min(1).max() < 1e-6
    return speedup(work, "pypolsys", ours.seconds, peer.seconds, 8, right)


def summary(T):
    spectrum = tb.z_spectrum(T)
    return bool(spectrum.complete), f"{int(spectrum.complex_count)} solutions, {int(spectrum.count)} real"


def run():
    yield against_pypolsys()
    used = footprint(functools.partial(quartic, 8), summary)
    complete, counts = used.result
    detail = f"{counts}; {used.megabytes:.0f} MB"
    yield Row("Z-spectrum, order 4, n = 8", "", f"{used.seconds:.1f} s", "complete", complete, detail)
