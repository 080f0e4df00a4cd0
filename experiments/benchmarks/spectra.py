"""Complete Z-spectra beside a general polynomial solver."""

import functools
import importlib.util
import itertools

import numpy as np

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, footprint, race, skipped, speedup


def quartic(n):
    return tb.symmetrize_tensor(inputs.normal(n, n, n, n))


def pypolsys_values(T):
    """The real eigenvalues from `T x³ = x`, whose 3ⁿ paths are the fewest that a general solver can take."""
    import pypolsys

    n = len(T)
    terms = list(itertools.combinations_with_replacement(range(n), 3))
    weights = [len(set(itertools.permutations(term))) for term in terms]
    coefficients = [
        [*(weight * T[(i, *term)] for weight, term in zip(weights, terms, strict=True)), -1] for i in range(n)
    ]
    degrees = [[*(np.bincount(term, minlength=n) for term in terms), np.eye(n)[i]] for i in range(n)]
    counts = np.full(n, len(terms) + 1, np.int32)
    pypolsys.polsys.init_poly(
        n, counts, np.ravel(coefficients).astype(complex), np.reshape(degrees, (-1, n)).astype(np.int32)
    )
    pypolsys.polsys.init_partition(*pypolsys.utils.make_h_part(n))
    pypolsys.polsys.solve(1e-8, 1e-12, 0.0)
    roots = pypolsys.polsys.myroots[:n].T
    roots = roots[np.abs(roots).max(1) > 1e-6]
    real = np.minimum(np.abs(roots.real).max(1), np.abs(roots.imag).max(1)) < 1e-7  # imaginary ones have λ < 0
    return (1 / (roots[real] ** 2).sum(1)).real


def summary(T):
    spectrum = tb.z_spectrum(T)
    return bool(spectrum.complete), int(spectrum.complex_count), int(spectrum.count)


def run():
    if importlib.util.find_spec("pypolsys"):
        T = quartic(6)
        ours, peer = race(lambda: tb.z_spectrum(T), lambda: pypolsys_values(T.numpy()))
        right = ours.result.complete and np.abs(peer.result[:, None] - ours.result.values.numpy()).min(1).max() < 1e-6
        yield speedup("Z-spectrum, order 4, n = 6", "pypolsys", ours.seconds, peer.seconds, 8, right)
    else:
        yield skipped("Z-spectrum, order 4, n = 6", "pypolsys, from the extra `peers`, is not installed")
    seconds, megabytes, (complete, paths, real) = footprint(functools.partial(quartic, 8), summary)
    yield Row(
        "Z-spectrum, order 4, n = 8",
        "",
        f"{seconds:.1f} s",
        "complete",
        complete,
        f"{paths} solutions, {real} real; {megabytes:.0f} MB",
    )
