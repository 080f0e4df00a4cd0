"""How often the search misses a planted minimum, and what ill-conditioned problems cost."""

import numpy as np
import torch

import torchbiq as tb
from experiments import inputs, planted
from experiments.benchmarks import numba_scan
from experiments.benchmarks.harness import DATA, NO_DATA, Row, race, skipped

COUNT = 100_000


def misses(work, A, minimum, tolerance, most):
    """A value that is too low counts too: it has lost its digits."""
    values = tb.m_eig(A).value, torch.tensor(numba_scan.minima(A.numpy()))
    ours, peer = (int((~((value - minimum).abs() <= tolerance)).sum()) for value in values)
    return Row(f"misses of {len(A):,}: {work}", "Numba scan", f"{ours}", f"{most}", ours <= most, f"the peer: {peer:,}")


def best_under_rotation(A):
    """A rotation moves the grid, so the lowest over several is an independent reference."""
    turns = torch.linalg.qr(inputs.normal(4, 2, 3, 3, seed=1)).Q
    values = [tb.m_eig(torch.einsum("pijkl,ai,bj,ck,dl->pabcd", A, P, Q, P, Q)).value for P, Q in turns]
    return torch.stack(values).amin(0)


def searches():
    tensors = {}
    for seed, bulk in enumerate((1, 1e3, 1e6, 1e9), 1):
        tensors[bulk], minimum = planted.incompressible(COUNT // 4, bulk, seed=seed)
        yield misses(f"bulk {bulk:g}", tensors[bulk], minimum, 1e-3 * minimum.abs(), 0)
    for backend in ("auto", "torch"):
        mild, stiff = race(
            *(lambda b=b, backend=backend: tb.m_eig(tensors[b][:5000], backend=backend) for b in (1, 1e9))
        )
        ratio = stiff.seconds / mild.seconds
        yield Row(f"time at bulk 1e9, backend {backend}", "bulk 1", f"{ratio:.1f}×", "3×", ratio <= 3)
    for squares, most in ((0, 10), (2, 30)):
        A, minimum, largest = planted.narrow_basins(COUNT, squares, seed=1)
        yield misses(f"narrow basins, {squares} squares", A, minimum, 1e-6 * largest, most)
    A = inputs.normal(COUNT, 3, 3, 3, 3, seed=2)
    yield misses("Gaussian", A, best_under_rotation(A), 1e-6, 2)


def proofs():
    A, minimum = planted.incompressible(10_000, 1e9, seed=5)
    A = torch.cat([tb.symmetrize(A), planted.neo_hookean(10_000, 1e9)])
    signs = torch.where(torch.cat([minimum, minimum.abs()]) > 0, tb.Verdict.POSITIVE_DEFINITE, tb.Verdict.NOT_PSD)
    (timed,) = race(lambda: tb.certify(A, until="verdict"), rounds=1)
    wrong = int((~tb.verify(A, timed.result) | (timed.result.verdict != signs)).sum())
    yield Row("signs left unproved of 20,000 at bulk 1e9", "", f"{wrong}", "0", wrong == 0, f"{timed.seconds:.2g} s")
    if not (DATA / "eeg_16x16.npy").exists():
        yield skipped("EEG", NO_DATA)
        return
    form = tb.covariance(np.load(DATA / "eeg_16x16.npy"))
    search, proof = race(lambda: tb.m_eig(form), lambda: tb.certify(form), rounds=2)
    yield Row("m_eig, EEG 16 × 16", "", f"{search.seconds:.2g} s", detail=f"{search.result.value:.8f}")
    bracket = f"[{proof.result.lower:.8f}, {proof.result.upper:.8f}]"
    yield Row("certify, EEG 16 × 16", "", f"{proof.seconds:.2g} s", detail=bracket)


def run():
    yield from searches()
    yield from proofs()
