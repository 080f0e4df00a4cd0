"""Each native kernel's rate, as a share of the core's best: a large matrix product in the same precision."""

import numpy as np
import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, skipped
from torchbiq import native
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.native import kernels
from torchbiq.optim.loop import LoopOptions

# Additions and multiplications in the formulas, rounded down, for one lane.
SCAN_FLOPS = 144 * 120
NEWTON_FLOPS = 600
BARRIER_FLOPS = 2500


def share(work, flops, call, dtype):
    """`call` returns what `flops` needs to count the useful operations; idle lanes do not count."""
    square = torch.ones(1536, 1536, dtype=dtype)
    ours, product = race(call, lambda: square @ square, rounds=5)
    rate = flops(ours.result) / ours.seconds / 1e9
    peak = 2 * len(square) ** 3 / product.seconds / 1e9
    return Row(work, "matrix product", f"{rate / peak:.0%}", detail=f"{rate:.1f} of {peak:.0f} GFLOP/s")


def small():
    module = native.module()
    A = inputs.tangents(20_000).numpy()
    out = tuple(kernels._blank(len(A), 1, 6))
    A = A / np.abs(A).max((1, 2, 3, 4), keepdims=True)
    yield share(
        "3 × 3 search, a float32 flop counting half",
        lambda steps: len(A) * SCAN_FLOPS / 2 + steps * NEWTON_FLOPS,
        lambda: module.search_small(A, out, 1, 1e-10, 1e-6, 40),
        torch.float64,
    )
    arrays = np.full(len(A), np.inf), np.full(len(A), 1e-11), np.empty((len(A), 3, 3)), *np.empty((2, len(A)))
    yield share(
        "3 × 3 bound", lambda steps: steps * BARRIER_FLOPS, lambda: module.bound_small(A, *arrays), torch.float64
    )


def from_starts(count, m, n):
    form = tb.as_form(tb.gallery.gaussian(m, n, (count,)))
    kernel = PackedKernel(form.to_dense(), form.scale)
    tolerance = torch.full((count, 1, 1), 3e-5, dtype=torch.float64)
    start = torch.cat([inputs.unit_vectors(8 * (m + n), size, size) for size in (m, n)], 1).expand(count, -1, -1)
    entries = kernel.matrix[0].numel()
    size = m + n
    gradient = 4 * entries + 3 * (m * m + n * n)
    yield share(
        f"screening, {m} × {n}",
        lambda runs: int((runs.iterations + 1).sum()) * (gradient + 60 * size),
        lambda: kernels.screen(kernel, start, tolerance, LoopOptions(300, candidates=3)),
        torch.float32,
    )
    ends = kernels.screen(kernel, start[:, :3], tolerance, LoopOptions(300)).point
    step = 2 * gradient + m * n * min(m, n) * (max(m, n) + 1) + size**3 // 3 + 10 * size**2
    yield share(
        f"polishing three candidates, {m} × {n}",
        lambda runs: int(runs.iterations.sum()) * step + runs.value.numel() * gradient,
        lambda: kernels.polish(kernel, ends, tolerance * 1e-6, LoopOptions(100), None, 0),
        torch.float64,
    )


def run():
    if native.unavailable():
        yield skipped("the kernels' rates", native.unavailable())
        return
    yield from small()
    for problem in ((1000, 4, 4), (16, 10, 30)):
        yield from from_starts(*problem)
