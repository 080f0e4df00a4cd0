"""`certify` beside general SDP solvers, which give only the lower bound."""

import functools
import itertools

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse
import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import DATA, NO_DATA, Row, footprint, race, skipped, speedup


def cvxpy_scs(A):
    m, n = A.shape[:2]
    Z = cp.Variable((m * n, m * n), PSD=True)
    objective = cp.Minimize(cp.sum(cp.multiply(tb.symmetrize(A).reshape(m * n, -1).numpy(), Z)))
    i, k, j, l = np.array(
        [(*a, *b) for a in itertools.combinations(range(m), 2) for b in itertools.combinations(range(n), 2)]
    ).T
    return cp.Problem(objective, [cp.trace(Z) == 1, Z[i * n + j, k * n + l] == Z[i * n + l, k * n + j]]).solve(
        "SCS", eps=1e-6
    )


def clarabel_duals(A):
    """Maximise γ with `B + K - γI` PSD over the nine entries of K, for each 3 × 3 tensor."""
    columns, rows = np.tril_indices(9)
    weights = np.where(rows == columns, 1, 2**0.5)
    turns = [np.cross(np.eye(3), axis) for axis in np.eye(3)]
    basis = [np.eye(9), *(-np.kron(a, b) for a in turns for b in turns)]
    constraints = scipy.sparse.csc_matrix(np.stack([matrix[rows, columns] * weights for matrix in basis], 1))
    quadratic = scipy.sparse.csc_matrix((10, 10))
    linear = -np.eye(10)[0]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6
    scales = A.abs().amax((1, 2, 3, 4)).numpy()
    sides = tb.symmetrize(A).reshape(-1, 9, 9).numpy()[:, rows, columns] * weights / scales[:, None]
    solvers = (
        clarabel.DefaultSolver(quadratic, linear, constraints, side, [clarabel.PSDTriangleConeT(9)], settings)
        for side in sides
    )
    return torch.tensor([solver.solve().x[0] for solver in solvers]) * scales


def sos_gap(A):
    bracket = tb.bounds.sos(A, tol=1e-6)
    return float(bracket.lower), float(bracket.upper), bool(bracket.converged)


def materials(name, voigt):
    A = tb.from_voigt(voigt)
    gap, verdict, peer = race(
        lambda: tb.certify(A), lambda: tb.certify(A, until="verdict"), lambda: clarabel_duals(A), rounds=5
    )
    agree = ((gap.result.lower - peer.result).abs() < 2e-5 * A.abs().amax((1, 2, 3, 4))).all()
    right = agree and gap.result.closed.all()
    work = f"certify, {len(A):,} {name}"
    detail = f"{(gap.result.upper < 0).sum()} are not elliptic"
    yield speedup(work, "Clarabel on each dual", gap.seconds, peer.seconds, 40, right, detail)
    right = torch.equal(gap.result.verdict, verdict.result.verdict)
    yield speedup('the same, until="verdict"', "Clarabel on each dual", verdict.seconds, peer.seconds, 120, right)
    exact, floating = race(lambda: tb.verify(A, gap.result, exact=True), lambda: tb.verify(A, gap.result))
    detail = f"{exact.result.sum():,} verified; {floating.seconds:.2g} s in floating point"
    yield Row("the same, verify(exact=True)", "", f"{exact.seconds:.2g} s", "all", bool(exact.result.all()), detail)


def run():
    times = []
    right = True
    for seed in range(8):
        A = tb.gallery.gaussian(12, 12, seed=seed)
        ours, peer = race(functools.partial(tb.certify, A), functools.partial(cvxpy_scs, A))
        right &= bool(ours.result.closed and abs(ours.result.lower - peer.result) < 1e-4)
        times.append((ours.seconds, peer.seconds))
    detail = "each: " + ", ".join(f"{theirs / ours:.0f}×" for ours, theirs in times)
    yield speedup("certify, eight Gaussian 12 × 12", "CVXPY with SCS at 1e-6", *np.sum(times, 0), 20, right, detail)

    yield from materials("generated materials", inputs.materials(2500))
    if (DATA / "materials.npz").exists():
        yield from materials("real materials", np.load(DATA / "materials.npz")["voigt"])
    else:
        yield skipped("certify, real materials", NO_DATA)

    seconds, megabytes, (lower, upper, converged) = footprint(functools.partial(tb.gallery.gaussian, 20, 20), sos_gap)
    detail = f"[{lower:.4f}, {upper:.4f}], {'converged' if converged else 'stopped'}; {megabytes:.0f} MB"
    yield Row("SOS bound, Gaussian 20 × 20", "", f"{seconds:.0f} s", detail=detail)
