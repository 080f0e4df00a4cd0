"""A float64 finish at close to the cost of float32, for the largest value of a sum of squares.

There the curvatures are as large as the entries, so a float32 Hessian steers as well as an exact one. Only the
gradient, which decides where a run ends and whether it has converged, needs float64.
"""

from typing import Self

import torch
from torch import Tensor

from torchbiq._memory import chunk_bytes, chunks
from torchbiq.forms.factored_kernel import FactoredKernel
from torchbiq.forms.floating_point import EPS
from torchbiq.forms.kernel import Kernel
from torchbiq.geometry import Spheres, norm
from torchbiq.optim.loop import LoopOptions

_CACHE_BYTES = 2**19  # of float64 factors at a time
_CONTRACTION = 1e-3  # a Hessian is kept while each step leaves less than this fraction of the residual
_ROUNDING = 64 * EPS  # of the gradient: the least residual worth another step


class WidenedKernel(FactoredKernel):
    """The float64 gradient of float32 factors. It widens a few at a time, since a whole copy costs several passes."""

    def _summed_by_scores(self, outer: Tensor) -> Tensor:
        rows = self.factors.flatten(2)
        total = torch.zeros_like(outer)
        for part in chunks(rows.shape[1], 8 * rows[:, 0].numel(), chunk_bytes(rows, _CACHE_BYTES)):
            wide = rows[:, part].double()
            total.baddbmm_(torch.bmm(outer, wide.mT).mul_(self.weights[:, None, part]), wide)
        return total

    def gradient(self, point: Tensor) -> Tensor:
        return self._gradient_by_rows(point)


class MixedKernel(Kernel):
    """The gradient of an `exact` kernel, and the Hessian of its `rough` twin in float32."""

    def __init__(self, exact: Kernel, rough: Kernel) -> None:
        self.exact = exact
        self.rough = rough
        self.sizes = exact.sizes
        self.degree = exact.degree
        self.shift = exact.shift
        self.unit = exact.unit
        self.workspace = exact.workspace

    def gradient(self, point: Tensor) -> Tensor:
        return self.exact.gradient(point)

    def hessian(self, point: Tensor) -> Tensor:
        return self.rough.hessian(point.float()).double()

    def select(self, problems: Tensor | slice) -> Self:
        return type(self)(self.exact.select(problems), self.rough.select(problems))


def _hessian_factor(kernel: MixedKernel, point: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The float32 Cholesky factor of the Riemannian Hessian, and where there is one, `(P, S, 1)`."""
    point = point.float()
    hessian = Spheres(kernel.sizes, point).hessian(point, gradient.float(), kernel.rough.hessian(point), radial=1.0)
    factor, failed = torch.linalg.cholesky_ex(hessian)
    return factor, failed[..., None] == 0


def refine(kernel: MixedKernel, start: Tensor, control: LoopOptions) -> tuple[Tensor, Tensor]:
    """Newton steps that keep their Hessian for as long as it serves (Shamanskii's method).

    A run stays where it is once its Hessian is indefinite, and goes back if a step has raised its residual.

    Returns:
        The points `(P, S, d)`, and the steps that each has taken, `(P, S)`.
    """
    spheres = Spheres(kernel.sizes, kernel.unit)
    point = previous = spheres.normalize(start.double())
    previous_residual = torch.full_like(point[..., :1], torch.inf)
    moving = torch.ones_like(previous_residual, dtype=torch.bool)
    steps = torch.zeros_like(moving, dtype=torch.long)
    factor = None
    for _ in range(control.max_iter):
        if control.deadline.passed():
            break
        gradient = kernel.gradient(point)
        tangent = spheres.project(point, gradient)
        residual = norm(tangent)
        contraction = residual / previous_residual
        point = torch.where(moving & (contraction >= 1), previous, point)
        moving &= contraction < 1

        if factor is None or (moving & (contraction > _CONTRACTION)).any():
            factor, is_convex = _hessian_factor(kernel, point, gradient)
            moving &= is_convex
        step = torch.cholesky_solve(tangent.float()[..., None], factor)[..., 0]
        previous = point
        point = torch.where(moving, spheres.normalize(point - step), point)
        steps += moving

        # The next residual can be foreseen, which saves the gradient that would only confirm it.
        foreseen = residual * contraction.masked_fill(previous_residual == torch.inf, 1)
        moving &= foreseen > _ROUNDING * norm(gradient)
        previous_residual = residual
        if not moving.any():
            break
    return point, steps[..., 0]
