"""Shear-band analysis and tangents of finite-element fields."""

import numpy as np
import torch

from experiments import inputs, planted
from experiments.benchmarks.harness import Row, race, speedup
from torchbiq.applications import elasticity

COUNT = 100_000
SCAN_BLOCK = 12  # tensors at once, so that their acoustic tensors stay in the cache


def determinant_scan(A, count=1000):
    """The least det Q(n) over a Fibonacci hemisphere."""
    n = np.ascontiguousarray(inputs.hemisphere(count).T)
    products = (n[:, None] * n).reshape(9, count)
    least = []
    for start in range(0, len(A), SCAN_BLOCK):
        block = A[start : start + SCAN_BLOCK].transpose(1, 3, 0, 2, 4)
        a, b, c, d, e, f, g, h, i = (block.reshape(-1, 9) @ products).reshape(9, -1, count)
        determinants = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
        least.append(determinants.min(1))
    return np.concatenate(least)


def plastic():
    A = inputs.plastic_tangents(COUNT)
    ours, on_torch, peer = race(
        lambda: elasticity.localization(A),
        lambda: elasticity.localization(A, backend="torch"),
        lambda: determinant_scan(A.numpy()),
    )
    no_higher = ours.result.value.numpy() <= peer.result + 1e-12
    right = bool(no_higher.all() and ours.result.converged.all())
    work = f"localization, {COUNT:,} plastic tangents"
    yield speedup(work, "NumPy scan of 1,000 directions", ours.seconds, peer.seconds, 3, right)
    same = torch.allclose(on_torch.result.value, ours.result.value)
    yield speedup("the same on the torch backend", "NumPy scan", on_torch.seconds, peer.seconds, None, same)


def fibres():
    A = planted.past_onset(planted.fibres(COUNT // 5, families=3, stiffness=1e3), by=1e-3)
    ours, peer = race(lambda: elasticity.localization(A), lambda: determinant_scan(A.numpy()))
    work = f"localization, {len(A):,} materials with three fibres, just past the onset"
    detail = f"the scan has the wrong sign for {(peer.result > 0).sum():,}"
    right = bool((ours.result.value < 0).all())
    yield speedup(work, "NumPy scan", ours.seconds, peer.seconds, None, right, detail)


def equal_stretches():
    energy = elasticity.hencky(1.5, 1.0)
    stretch = torch.linspace(1, 2, 10_000, dtype=torch.float64)
    lateral = stretch**-0.5
    equal = torch.stack([stretch + 0.5, lateral, lateral], 1).diag_embed()
    distinct = torch.stack([stretch + 0.5, lateral, 0.9 * lateral], 1).diag_embed()
    slow, fast = race(lambda: elasticity.tangent(energy, equal), lambda: elasticity.tangent(energy, distinct))
    work = "10,000 Hencky tangents at equal stretches, time"
    detail = f"{slow.seconds:.2f} s against {fast.seconds:.2f} s"
    yield Row(work, "distinct stretches", f"{slow.seconds / fast.seconds:.0f}×", detail=detail)


def kinks():
    plain = elasticity.neo_hookean(1.5, 1.0)

    def split(F):
        change = torch.det(F) - 1
        return plain(F) + change.relu() ** 2 + (-change).relu() ** 2

    def one_sided(F):
        return plain(F) + (torch.det(F) - 1).relu() ** 2

    generic = torch.eye(3) + 0.1 * inputs.normal(10_000, 3, 3)
    sheared = generic.triu(1) + torch.eye(3)  # det F = 1
    analytic, off, on, sided = race(
        lambda: elasticity.tangent(plain, generic),
        lambda: elasticity.tangent(split, generic),
        lambda: elasticity.tangent(split, sheared),
        lambda: elasticity.tangent(one_sided, sheared),
    )
    for where, timed in (("off its kink", off), ("on its kink", on), ("on a kink with sides", sided)):
        work = f"10,000 tangents of a split energy {where}, time"
        detail = f"{timed.seconds:.2f} s against {analytic.seconds:.2f} s"
        yield Row(work, "neo-Hooke alone", f"{timed.seconds / analytic.seconds:.1f}×", detail=detail)


def run():
    for benchmark in (plastic, fibres, equal_stretches, kinks):
        yield from benchmark()
