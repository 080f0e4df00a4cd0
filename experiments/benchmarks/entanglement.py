"""Block positivity beside toqito: small operators for speed, and completely entangled subspaces for reach."""

import importlib.util
import math
import multiprocessing
import time

import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, skipped, speedup, time_once
from torchbiq.applications import quantum

SECONDS = 60  # for each side and operator


def toqito(matrix):
    """True, False, or None if it does not decide."""
    from toqito.matrix_props import is_block_positive

    try:
        answer = is_block_positive(matrix, 1, [math.isqrt(len(matrix))] * 2)
    except RuntimeError:
        return None
    if isinstance(answer, Exception):  # it returns some of its errors
        return None
    return bool(answer)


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
    is_positive = torch.tensor([True, False] * 3)
    margin = 0.05 * (2 * is_positive - 1)
    shift = quantum.product_extreme(H, (3, 3)).value - margin
    H = H - shift[:, None, None] * torch.eye(9)
    ours, peer = race(
        lambda: quantum.block_positivity(H, (3, 3), until="verdict"),
        lambda: [toqito(matrix) for matrix in H.numpy()],
        patience=5,
    )
    verdicts = torch.where(is_positive, tb.Verdict.POSITIVE_DEFINITE, tb.Verdict.NOT_PSD)
    right = bool((ours.result.verdict == verdicts).all())
    decided = sum(answer == truth for answer, truth in zip(peer.result, is_positive.tolist(), strict=True))
    detail = f"toqito decides {decided} of 6 rightly"
    return speedup("block positivity, six 3 ⊗ 3 operators", "toqito", ours.seconds, peer.seconds, None, right, detail)


def top_spin(d):
    """The states of greatest total spin of two equal spins, by their Clebsch-Gordan coefficients."""
    states = torch.zeros(d, d, 2 * d - 1, dtype=torch.complex128)
    for i in range(d):
        for j in range(d):
            ways = math.comb(d - 1, i) * math.comb(d - 1, j)
            states[i, j, i + j] = math.sqrt(ways / math.comb(2 * d - 2, i + j))
    return states.flatten(0, 1)


def subspaces(d):
    """Orthonormal bases of the complements of completely entangled subspaces. None has a dimension over (d - 1)²."""
    yield "below the top spin", top_spin(d)
    for size in (d * d // 2, (d - 1) ** 2):
        real, imaginary = inputs.normal(2, d * d, d * d - size, seed=d)
        yield "random", torch.linalg.qr(torch.complex(real, imaginary)).Q


def witness(d, name, basis):
    # The projector is PSD, so proves nothing. Less half its least product value, it is a witness.
    projector = basis @ basis.mH
    margin = quantum.product_extreme(projector, (d, d)).value / 2
    H = projector - margin * torch.eye(d * d)
    ours = time_once(lambda: quantum.block_positivity(H, (d, d), tol=1e-9, until="verdict", time_limit=SECONDS))
    assert tb.verify(quantum.real_form(H, (d, d)), ours.result)
    verdict = tb.Verdict(ours.result.verdict).name
    work = f"{d} ⊗ {d}, {name}, dimension {d * d - basis.shape[1]}, margin {margin:.0e}"
    return Row(work, "toqito", f"{verdict} in {ours.seconds:.2g} s", detail=toqito_in_time(H.numpy()))


def run():
    if not importlib.util.find_spec("toqito"):
        yield skipped("block positivity", "toqito, from the extra `peers`, is not installed")
        return
    yield qutrits()
    for d in (4, 5, 6):
        for name, basis in subspaces(d):
            yield witness(d, name, basis)
