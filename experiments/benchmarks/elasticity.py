"""Shear-band analysis and tangents of finite-element fields."""

import numpy as np
import torch

from experiments import inputs, planted
from experiments.benchmarks.harness import Row, race, speedup
from torchbiq.applications import elasticity

COUNT = 100_000


def determinant_scan(A, count=1000):
    """The least det Q(n) over a Fibonacci hemisphere, in blocks that stay in the cache."""
    height = (np.arange(count) + 0.5) / count
    angle = np.arange(count) * np.pi * (3 - np.sqrt(5))
    n = np.stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])
    products = (n[:, None] * n).reshape(9, count)
    least = []
    for start in range(0, len(A), 12):
        block = A[start : start + 12].transpose(1, 3, 0, 2, 4)
        a, b, c, d, e, f, g, h, i = (block.reshape(-1, 9) @ products).reshape(9, -1, count)
        least.append((a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)).min(1))
    return np.concatenate(least)


def run():
    A = inputs.plastic_tangents(COUNT)
    ours, on_torch, peer = race(
        lambda: elasticity.localization(A),
        lambda: elasticity.localization(A, backend="torch"),
        lambda: determinant_scan(A.numpy()),
    )
    right = bool((ours.result.value.numpy() <= peer.result + 1e-12).all() and ours.result.converged.all())
    name = f"localization, {COUNT:,} plastic tangents"
    yield speedup(name, "NumPy scan of 1,000 directions", ours.seconds, peer.seconds, 3, right)
    same = torch.allclose(on_torch.result.value, ours.result.value)
    yield speedup("the same on the torch backend", "NumPy scan", on_torch.seconds, peer.seconds, None, same)

    stiff = planted.past_onset(planted.fibres(COUNT // 5, 3, 1e3), 1e-3)
    ours, peer = race(lambda: elasticity.localization(stiff), lambda: determinant_scan(stiff.numpy()))
    name = f"localization, {len(stiff):,} materials with three fibres, just past the onset"
    detail = f"the scan has the wrong sign for {(peer.result > 0).sum():,}"
    right = bool((ours.result.value < 0).all())
    yield speedup(name, "NumPy scan", ours.seconds, peer.seconds, None, right, detail)

    energy = elasticity.hencky(1.5, 1.0)
    stretch = torch.linspace(1, 2, 10_000, dtype=torch.float64)
    equal, apart = (torch.stack([stretch + 0.5, stretch**-0.5, k * stretch**-0.5], 1).diag_embed() for k in (1, 0.9))
    slow, fast = race(lambda: elasticity.tangent(energy, equal), lambda: elasticity.tangent(energy, apart))
    detail = f"{slow.seconds:.2f} s against {fast.seconds:.2f} s"
    yield Row(
        "10,000 Hencky tangents at equal stretches, time",
        "distinct stretches",
        f"{slow.seconds / fast.seconds:.0f}×",
        detail=detail,
    )
    yield from kinks()


def kinks():
    plain = elasticity.neo_hookean(1.5, 1.0)

    def split(F):
        change = torch.det(F) - 1
        return plain(F) + change.relu() ** 2 + (-change).relu() ** 2

    generic = torch.eye(3) + 0.1 * inputs.normal(10_000, 3, 3)
    sheared = generic.triu(1) + torch.eye(3)  # det F = 1
    analytic, off, on = race(
        lambda: elasticity.tangent(plain, generic),
        lambda: elasticity.tangent(split, generic),
        lambda: elasticity.tangent(split, sheared),
    )
    for where, timed in (("off its kink", off), ("on its kink", on)):
        work = f"10,000 tangents of a split energy {where}, time"
        detail = f"{timed.seconds:.2f} s against {analytic.seconds:.2f} s"
        yield Row(work, "neo-Hooke alone", f"{timed.seconds / analytic.seconds:.1f}×", detail=detail)
