"""Large sparse tensors, the convex SDP, and clique numbers."""

import functools

import cvxpy as cp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import DATA, NO_DATA, Row, footprint, race, skipped, speedup


def scipy_unfolding(indices, values, m, n):
    i, j, k, l = indices
    rows = np.concatenate([i * n + j, k * n + j, i * n + l, k * n + l])
    columns = np.concatenate([k * n + l, i * n + l, k * n + j, i * n + j])
    matrix = scipy.sparse.csr_array((np.tile(values / 4, 4), (rows, columns)), shape=(m * n, m * n))
    return scipy.sparse.linalg.eigsh(matrix, k=1, which="SA", tol=1e-9)[0][0]


def cvxpy_convex(A):
    m, n = A.shape[:2]
    packs = []
    for size in (m, n):  # orthonormal coordinates of a symmetric matrix
        rows, columns = np.triu_indices(size)
        packs.append((rows, columns, np.where(rows == columns, 1, 2**0.5)))
    (i, k, u), (j, l, v) = packs
    M = tb.symmetrize(A).numpy()[i[:, None], j, k[:, None], l] * u[:, None] * v
    alpha = np.linalg.norm(M, 2) / 2
    X = cp.Variable((m, m), PSD=True)
    Y = cp.Variable((n, n), PSD=True)
    Q = np.block([[alpha * np.eye(len(u)), M / 2], [M.T / 2, alpha * np.eye(len(v))]])
    objective = cp.quad_form(cp.hstack([cp.multiply(u, X[i, k]), cp.multiply(v, Y[j, l])]), cp.psd_wrap(Q))
    return cp.Problem(cp.Minimize(objective), [cp.trace(X) == 1, cp.trace(Y) == 1]).solve("CLARABEL") - 2 * alpha


def bound_and_iteration(form):
    """The rounded value, and the seconds of one iteration of the local search with 32 starts."""
    short, long = race(
        *(functools.partial(tb.m_eig, form, method="lbfgs", starts=32, max_iter=k) for k in (1, 5)), rounds=2
    )
    return float(tb.bounds.unfolding(form).upper), (long.seconds - short.seconds) / 4


def sparse():
    form = inputs.sparse_gaussian(300, 600, 250_000)
    indices = form.indices.numpy()
    values = form.values.numpy()
    ours, peer = race(
        lambda: tb.bounds.unfolding(tb.SparseForm(indices, values, (300, 600))),
        lambda: scipy_unfolding(indices, values, 300, 600),
    )
    right = abs(ours.result.lower - peer.result) < 1e-6
    yield speedup(
        "sparse (300, 600), bound and rounding", "SciPy eigsh, bound alone", ours.seconds, peer.seconds, 1 / 3, right
    )
    small, large = (
        footprint(functools.partial(inputs.sparse_gaussian, 300, 600, count), bound_and_iteration)
        for count in (250_000, 2_500_000)
    )
    yield Row("the same, extra memory", "", f"{small[1]:.0f} MB", "1 GB", small[1] < 1000)
    memory = large[1] / small[1]
    time = large[2][1] / small[2][1]
    yield Row(
        "ten times the entries: memory, time an iteration",
        "",
        f"{memory:.1f}×, {time:.1f}×",
        "12×",
        max(memory, time) <= 12,
    )
    (search,) = race(lambda: tb.m_eig(form), rounds=1)
    value = float(search.result.value)
    rounded = float(ours.result.upper)
    yield Row(
        "m_eig on sparse (300, 600)",
        "the rounded value",
        f"{value:.4f}",
        f"{rounded:.4f}",
        value <= rounded,
        f"{search.seconds:.1f} s",
    )


def cliques():
    for name, clique in (("johnson8-2-4", 4), ("hamming6-4", 4), ("MANN_a9", 16), ("keller4", 11)):
        path = DATA / "graphs" / f"{name}.clq"
        if not path.exists():
            yield skipped(f"clique number of {name}", NO_DATA)
            continue
        edges = [
            [int(v) - 1 for v in line.split()[1:]] for line in path.read_text().splitlines() if line.startswith("e")
        ]
        (timed,) = race(functools.partial(tb.m_eig, tb.gallery.graph_form(edges)), rounds=1)
        yield Row(
            f"clique number of {name}",
            "",
            f"{1 / (1 + timed.result.value):.4g} of {clique}",
            detail=f"{timed.seconds:.1f} s",
        )


def run():
    yield from sparse()
    A = tb.gallery.gaussian(20, 20)
    ours, peer = race(lambda: tb.bounds.convex_sdp(A), lambda: cvxpy_convex(A))
    right = abs(ours.result.lower - peer.result) < 1e-5
    yield speedup("convex_sdp, Gaussian 20 × 20", "CVXPY with Clarabel", ours.seconds, peer.seconds, 1, right)
    yield from cliques()
