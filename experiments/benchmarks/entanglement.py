"""Block positivity beside toqito: small operators for speed, and completely entangled subspaces for reach."""

import importlib.util
import math
import multiprocessing
import time

import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, skipped, speedup
from torchbiq.applications import quantum

SECONDS = 60  # for each side and operator


def toqito(matrix):
    """True, False, or None if it does not decide."""
    from toqito.matrix_props import is_block_positive

    try:
        answer = is_block_positive(matrix, 1, [math.isqrt(len(matrix))] * 2)
    except RuntimeError:
        return None
    return None if isinstance(answer, Exception) else bool(answer)


def toqito_in_time(matrix):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(toqito, (matrix[:4, :4],))  # its import is not timed
        start = time.perf_counter()
        try:
            answer = pool.apply_async(toqito, (matrix,)).get(SECONDS)
        except multiprocessing.TimeoutError:
            return f"no answer in {SECONDS} s"
    words = {True: "block positive", False: "NOT block positive", None: "undecided"}[answer]
    return f"{words} in {time.perf_counter() - start:.1f} s"


def qutrits():
    """Random operators on two qutrits, shifted to lie 0.05 to either side of block positivity."""
    H = torch.complex(inputs.normal(6, 9, 9), inputs.normal(6, 9, 9, seed=1))
    H = (H + H.mH) / 2
    truth = [True, False] * 3
    shift = quantum.product_extreme(H, (3, 3)).value - 0.05 * (2 * torch.tensor(truth) - 1)
    H = H - shift[:, None, None] * torch.eye(9)
    ours, peer = race(
        lambda: quantum.block_positivity(H, (3, 3), until="verdict"), lambda: [toqito(h) for h in H.numpy()], patience=5
    )
    right = ours.result.verdict.tolist() == [tb.Verdict.POSITIVE_DEFINITE if t else tb.Verdict.NOT_PSD for t in truth]
    detail = f"toqito decides {sum(a == t for a, t in zip(peer.result, truth, strict=True))} of 6 rightly"
    return speedup("block positivity, six 3 ⊗ 3 operators", "toqito", ours.seconds, peer.seconds, None, right, detail)


def subspaces(d):
    """Orthonormal bases of the complements of completely entangled subspaces. None has a dimension over (d - 1)²."""
    spin = torch.zeros(d, d, 2 * d - 1, dtype=torch.complex128)
    for i in range(d):
        for j in range(d):
            spin[i, j, i + j] = math.sqrt(math.comb(d - 1, i) * math.comb(d - 1, j) / math.comb(2 * d - 2, i + j))
    yield "below the top spin", spin.flatten(0, 1)
    for size in (d * d // 2, (d - 1) ** 2):
        parts = inputs.normal(2, d * d, d * d - size, seed=d)
        yield "random", torch.linalg.qr(torch.complex(*parts)).Q


def run():
    if not importlib.util.find_spec("toqito"):
        yield skipped("block positivity", "toqito, from the extra `peers`, is not installed")
        return
    yield qutrits()
    for d in (4, 5, 6):
        for name, basis in subspaces(d):
            # The projector is PSD, so proves nothing. Less half its least product value, it is a witness.
            least = quantum.product_extreme(basis @ basis.mH, (d, d)).value
            H = basis @ basis.mH - least / 2 * torch.eye(d * d)
            (ours,) = race(lambda H=H, d=d: quantum.block_positivity(H, (d, d), 1e-9, "verdict", SECONDS), rounds=1)
            verdict = tb.Verdict(int(ours.result.verdict)).name
            assert tb.verify(quantum.real_form(H, (d, d)), ours.result)
            work = f"{d} ⊗ {d}, {name}, dimension {d * d - basis.shape[1]}, margin {least / 2:.0e}"
            yield Row(work, "toqito", f"{verdict} in {ours.seconds:.2g} s", detail=toqito_in_time(H.numpy()))
