"""Large sparse tensors, the convex SDP, and clique numbers."""

import functools

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import DATA, NO_DATA, Row, footprint, race, skipped, speedup, time_once

SPARSE_SIZES = (300, 600)  # the largest of Ling et al.
ENTRIES = 250_000
CLIQUE_NUMBERS = {"johnson8-2-4": 4, "hamming6-4": 4, "MANN_a9": 16, "keller4": 11}  # of the DIMACS challenge


def scipy_unfolding(indices, values, m, n):
    i, j, k, l = indices
    # Each entry is spread over its four symmetric places.
    places = [i * n + j, k * n + j, i * n + l, k * n + l]
    rows = np.concatenate(places)
    columns = np.concatenate(places[::-1])
    matrix = scipy.sparse.csr_array((np.tile(values / 4, 4), (rows, columns)), shape=(m * n, m * n))
    eigenvalues, _ = scipy.sparse.linalg.eigsh(matrix, k=1, which="SA", tol=1e-9)
    return eigenvalues[0]


def triangle(size):
    """The rows, columns and weights that give a symmetric matrix orthonormal coordinates."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, 2**0.5)


def cvxpy_convex(A):
    """Ling et al.'s (4.7): the bilinear form in `X = xxᵀ` and `Y = yyᵀ`, made convex by `α (|X|² + |Y|²)`."""
    m, n = A.shape[:2]
    i, k, x_weights = triangle(m)
    j, l, y_weights = triangle(n)
    entries = tb.symmetrize(A).numpy()[i[:, None], j, k[:, None], l]
    M = entries * x_weights[:, None] * y_weights
    alpha = np.linalg.norm(M, 2) / 2
    Q = np.block([[alpha * np.eye(len(i)), M / 2], [M.T / 2, alpha * np.eye(len(j))]])

    X = cp.Variable((m, m), PSD=True)
    Y = cp.Variable((n, n), PSD=True)
    coordinates = cp.hstack([cp.multiply(x_weights, X[i, k]), cp.multiply(y_weights, Y[j, l])])
    objective = cp.Minimize(cp.quad_form(coordinates, cp.psd_wrap(Q)))
    problem = cp.Problem(objective, [cp.trace(X) == 1, cp.trace(Y) == 1])
    return problem.solve("CLARABEL") - 2 * alpha


def bound_and_iteration(form):
    """The seconds of one iteration of the local search with 32 starts. The bound runs too, for its memory."""
    search = functools.partial(tb.m_eig, form, method="lbfgs", starts=32)
    one, five = race(lambda: search(max_iter=1), lambda: search(max_iter=5), rounds=2)
    tb.bounds.unfolding(form)
    return (five.seconds - one.seconds) / 4


def sparse_growth():
    small, large = (
        footprint(functools.partial(inputs.sparse_gaussian, *SPARSE_SIZES, count), bound_and_iteration)
        for count in (ENTRIES, 10 * ENTRIES)
    )
    yield Row("the same, extra memory", "", f"{small.megabytes:.0f} MB", "1 GB", small.megabytes < 1000)
    memory = large.megabytes / small.megabytes
    time = large.result / small.result
    work = "ten times the entries: memory, time an iteration"
    yield Row(work, "", f"{memory:.1f}×, {time:.1f}×", "12×", max(memory, time) <= 12)


def sparse():
    form = inputs.sparse_gaussian(*SPARSE_SIZES, ENTRIES)
    indices = form.indices.numpy()
    values = form.values.numpy()
    ours, peer = race(
        lambda: tb.bounds.unfolding(tb.SparseForm(indices, values, SPARSE_SIZES)),
        lambda: scipy_unfolding(indices, values, *SPARSE_SIZES),
    )
    right = abs(ours.result.lower - peer.result) < 1e-6
    work = "sparse (300, 600), bound and rounding"
    yield speedup(work, "SciPy eigsh, bound alone", ours.seconds, peer.seconds, 1 / 3, right)
    yield from sparse_growth()

    search = time_once(lambda: tb.m_eig(form))
    value = float(search.result.value)
    rounded = float(ours.result.upper)
    work = "m_eig on sparse (300, 600)"
    yield Row(work, "the rounded value", f"{value:.4f}", f"{rounded:.4f}", value <= rounded, f"{search.seconds:.1f} s")


def dimacs_edges(path):
    """The edges of a DIMACS graph, with the vertices counted from 0."""
    edges = []
    for line in path.read_text().splitlines():
        if line.startswith("e"):
            _, first, second = line.split()
            edges.append([int(first) - 1, int(second) - 1])
    return edges


def cliques():
    for name, published in CLIQUE_NUMBERS.items():
        work = f"clique number of {name}"
        path = DATA / "graphs" / f"{name}.clq"
        if not path.exists():
            yield skipped(work, NO_DATA)
            continue
        form = tb.gallery.graph_form(dimacs_edges(path))
        search = time_once(functools.partial(tb.m_eig, form))
        found = 1 / (1 + search.result.value)  # Motzkin and Straus
        yield Row(work, "", f"{found:.4g} of {published}", detail=f"{search.seconds:.1f} s")


def run():
    yield from sparse()
    A = tb.gallery.gaussian(20, 20)
    ours, peer = race(lambda: tb.bounds.convex_sdp(A), lambda: cvxpy_convex(A))
    right = abs(ours.result.lower - peer.result) < 1e-5
    yield speedup("convex_sdp, Gaussian 20 × 20", "CVXPY with Clarabel", ours.seconds, peer.seconds, 1, right)
    yield from cliques()
