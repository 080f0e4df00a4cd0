"""The ways to list real eigenpairs: by homotopy, or by one of several multistart searches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._memory import chunk_bytes, chunks
from torchbiq._progress import progress
from torchbiq.eigen import multistart
from torchbiq.eigen.backends import TORCH
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.eigen.symmetric import sshopm
from torchbiq.forms.kernel import Kernel
from torchbiq.forms.symmetric import SymmetricKernel
from torchbiq.geometry import dot, norm
from torchbiq.optim.equations import RootCG
from torchbiq.optim.loop import LoopOptions, minimize
from torchbiq.spectra.homotopy import Endpoints, track_all
from torchbiq.spectra.real_pairs import Kind, Resolution, merged, quadratic_pairs, real_parts, stationary_pairs
from torchbiq.spectra.result import Batch, Listing
from torchbiq.spectra.start_systems import StartSystem

MULTISTART = "a multistart search cannot know what it missed"
_WITHIN_REACH = 0.05  # the residual from which Newton finishes a run; Fletcher-Reeves often jams short of a root
_ROUGH_TOLERANCE = 1e-4  # of the iterations that Newton's method finishes
_REAL_WITHIN = 1e-7  # the imaginary part that the error of a regular endpoint explains
_NO_DIRECTION = 1e-8  # a gradient this short is mostly rounding

# Descent to the two extremes, which are polished again with the other points.
_DESCENT_STEPS = 300
_DESCENT_TOLERANCE = 1e-12


def _newton_pass(kernel: Kernel, start: Tensor) -> Tensor:
    """Points `(N, d)` to polish for one problem: the starts, and the extremes that descent finds from them."""
    request = SearchOptions(max_iter=_DESCENT_STEPS)
    tolerance = start.new_full((1, 1, 1), _DESCENT_TOLERANCE)
    ends = []
    for signed in (kernel, -kernel):
        found = multistart.screen_and_polish(TORCH, Problems(signed, tolerance), start, request)
        ends.append(found.winner.point)
    return torch.cat([*ends, start], 1)[0]


def by_newton(batch: Batch, start: Tensor, reason: str) -> list[Listing]:
    listings = []
    for (kernel, resolution), points in zip(batch.problems(), start, strict=True):
        pairs = stationary_pairs(kernel, _newton_pass(kernel, points[None]), resolution)
        listings.append(Listing(merged(pairs, kernel, resolution, by_value=True), reason))
    return listings


def _from_endpoints(kernel: Kernel, resolution: Resolution, ends: Endpoints, start: Tensor) -> Listing:
    reached = len(ends.regular)
    total = len(ends.regular) + len(ends.others)
    points, distance = real_parts(ends.regular, kernel.sizes)
    real = points[distance < _REAL_WITHIN]
    if reached == total:
        pairs = merged(stationary_pairs(kernel, real, resolution), kernel, resolution, by_value=False)
        if len(pairs["value"]) == len(real) and not (pairs["kind"] == Kind.DEGENERATE).any():
            return Listing(pairs, "", reached)
        reason = "some eigenpairs are too close to singular to tell apart at the input's precision"
    else:
        reason = f"{reached} of {total} paths reached distinct regular solutions"
        if total - reached > ends.lost:
            reason += f"; {total - reached - ends.lost} ended at singular ones, so the tensor is not generic"
        if ends.lost:
            reason += f"; {ends.lost} failed, and another seed may help"
    # A path may end at a complex point of a continuum that has real points too, so try every real part.
    candidates = torch.cat([real, real_parts(ends.others, kernel.sizes)[0], _newton_pass(kernel, start)])
    pairs = stationary_pairs(kernel, candidates, resolution)
    return Listing(merged(pairs, kernel, resolution, by_value=True), reason, reached)


def by_homotopy(batch: Batch, system: StartSystem, paths: int, start: Tensor) -> list[Listing]:
    ends: list[Endpoints] = []
    with progress(paths * len(start), "spectrum", "path") as bar:
        matrix_bytes = 16 * start.shape[-1] ** 2
        for part in chunks(len(start), paths * 16 * matrix_bytes, chunk_bytes(start)):
            if len(start):
                ends += track_all(system, batch.kernel.select(part), bar.update)
        problems = zip(batch.problems(), ends, start, strict=True)
        return [_from_endpoints(*problem, end, points[None]) for problem, end, points in problems]


@dataclass
class _EigenEquations:
    """Zeng-Zhou's `F(x, λ)`, (2.1), for the tensor over its Frobenius `norm`, `(P, 1, 1)`."""

    kernel: Kernel
    norm: Tensor

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        x = point[..., :-1]
        value = point[..., -1:]
        residual = torch.cat([self.kernel.gradient(x) / self.norm - value * x, (1 - dot(x, x)) / 2], -1)
        return dot(residual, residual) / 2, residual

    def select(self, problems: Tensor) -> Self:
        return type(self)(self.kernel.select(problems), self.norm[problems])


def spread_starts(kernel: Kernel, start: Tensor) -> Tensor:
    """Give every other start a power step. Random points have small values, and a root finder stays near them."""
    image = kernel.gradient(start[:, 1::2])
    spread = start.clone()
    spread[:, 1::2] = torch.where(norm(image) > _NO_DIRECTION, image / norm(image), start[:, 1::2])
    return spread


def equation_runs(kernel: SymmetricKernel, start: Tensor, variant: str, max_iter: int) -> Runs:
    equations = _EigenEquations(kernel, kernel.frobenius.clamp_min(1)[:, None, None])
    point = torch.cat([start, dot(start, kernel.gradient(start)) / equations.norm], -1)
    solver = RootCG(variant)
    outcome = minimize(solver, equations, solver.init(equations, point, _ROUGH_TOLERANCE), LoopOptions(max_iter))
    return Runs.of(outcome | {"point": outcome["point"][..., :-1]})


def by_iteration(batch: Batch, start: Tensor, runs_of: Callable[[Any, Tensor], Runs]) -> list[Listing]:
    listings = []
    for (kernel, resolution), points in zip(batch.problems(), start, strict=True):
        parts = chunks(len(points), multistart.run_bytes(kernel), chunk_bytes(points))
        runs = Runs.joined([runs_of(kernel, points[None, part]) for part in parts], 1)
        arrived = runs.point[runs.residual <= _WITHIN_REACH]
        pairs = merged(stationary_pairs(kernel, arrived, resolution), kernel, resolution, by_value=False)
        listings.append(Listing(pairs, MULTISTART))
    return listings


def power_runs(kernel: Kernel, start: Tensor, shift: float | None, max_iter: int) -> Runs:
    tolerance = start.new_full((1, 1, 1), _ROUGH_TOLERANCE)
    control = LoopOptions(max_iter)
    to_minima = sshopm(Problems(kernel, tolerance), start, control, shift)
    to_maxima = sshopm(Problems(-kernel, tolerance), start, control, shift)
    return Runs.joined([to_minima, to_maxima], 1)


def by_eigh(batch: Batch) -> list[Listing]:
    """A quadratic needs no paths: `eigh` gives every solution, and they are regular if the values are distinct."""
    listings = []
    for kernel, resolution in batch.problems():
        pairs = merged(quadratic_pairs(kernel, resolution), kernel, resolution, by_value=False)
        regular = int((pairs["kind"] != Kind.DEGENERATE).sum())
        listings.append(Listing(pairs, "" if regular == max(kernel.sizes) else "an eigenvalue is repeated", regular))
    return listings
