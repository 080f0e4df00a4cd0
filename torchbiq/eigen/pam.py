"""Proximal alternating minimization of a biquadratic form on its own two spheres.

With y fixed, `f = xᵀC(y)x`. For any σ that makes `C + σI` positive definite, `z = (C + σI)⁻¹ x_old` points at the
global minimiser on the sphere of `xᵀCx + γ ‖x - x_old‖²`, with `γ = 1/‖z‖`. So an exact proximal step costs one
Cholesky factor, far less than an eigenvector. σ follows the residual, and γ falls to 0 as a run converges.

Each step is then over-relaxed. On a great circle f is a cosine, so up to twice the proximal step still descends.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbiq.eigen.multistart import in_pieces, run
from torchbiq.eigen.runs import Problems, Runs
from torchbiq.forms.kernel import BiquadraticKernel
from torchbiq.geometry import Spheres, dot, norm
from torchbiq.optim.blocks import SphereBlock
from torchbiq.optim.line_search import SphereSolver
from torchbiq.optim.loop import LoopOptions, Objective, is_running, update_status
from torchbiq.optim.pam import Alternating
from torchbiq.optim.state import State

_LONGEST_FACTORED = 64  # vector; beyond it a factor can cost more than the linearised steps that it saves

# These change the speed only: every step that is taken descends.
_FIRST_DAMPING = 3  # a random vector's value lies two or three residuals above the lowest eigenvalue
_LEAST_DAMPING = 0.5
_DAMPING_DECAY = 0.7
_DAMPING_GROWTH = 4  # steep, since a factor that fails wastes a sweep
_MOST_RELAXATION = 2 - 1e-5  # at 2 a step gains nothing, but a minimum as flat as Choi's needs nearly that
_RELAXATION_GAIN = 0.2  # of the way to each new estimate, which is erratic far from a minimum


class ProximalState(State, total=False):
    on_x: Tensor  # C(y), (P, S, m, m)
    damping: Tensor  # (P, S, 2): for x and for y, by how many residuals σ exceeds -f
    relaxation: Tensor  # ω, the multiple of the proximal step that is taken


class _BlockStep(NamedTuple):
    vector: Tensor
    damping: Tensor


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _quadratic(objective: Objective, x: Tensor, y: Tensor, side: int) -> Tensor:
    return cast(BiquadraticKernel, objective).quadratic(x.mT.contiguous(), y.mT.contiguous(), side)


def _proximal_step(matrix: Tensor, vector: Tensor, damping: Tensor, state: ProximalState) -> _BlockStep:
    """A run whose damping is too small for a factor stays where it is, and tries more in the next sweep."""
    image = _times(matrix, vector)
    value = dot(image, vector)
    gradient = torch.addcmul(image, value, vector, value=-1)
    margin = damping * (norm(gradient) + state["noise"])
    shifted = matrix.clone(memory_format=torch.contiguous_format)
    shifted.diagonal(dim1=-2, dim2=-1).add_(margin - value)
    factor, failed = torch.linalg.cholesky_ex(shifted)
    is_definite = failed[..., None] == 0

    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    moved = torch.lerp(vector, solution / dot(solution, vector), state["relaxation"])
    moved = torch.where(is_definite & is_running(state), moved / norm(moved), vector)
    damping = damping * torch.where(is_definite, _DAMPING_DECAY, _DAMPING_GROWTH)
    return _BlockStep(moved, damping.clamp_min(_LEAST_DAMPING))


def _next_relaxation(relaxation: Tensor, rate: Tensor) -> Tensor:
    """Towards Young's best ω for two blocks, given the `rate` at which the residual fell under this one."""
    rate = rate.nan_to_num(1).clamp(max=1)
    plain_rate = (rate + relaxation - 1) ** 2 / (rate * relaxation**2)
    best = 2 / (1 + (1 - plain_rate).clamp_min(0).sqrt())
    best = torch.where(rate < relaxation - 1, 1 + rate, best)  # near a minimum no rate is below ω - 1
    return torch.lerp(relaxation, best, _RELAXATION_GAIN).clamp(max=_MOST_RELAXATION)


@dataclass
class Proximal(SphereSolver):
    """An iteration is one step in x and one in y."""

    def begin(self, objective: Objective, state: State) -> ProximalState:
        x, y = state["point"].split(self.spheres.sizes, -1)
        ones = torch.ones_like(state["value"])
        damping = _FIRST_DAMPING * ones.repeat(1, 1, 2)
        return {"on_x": _quadratic(objective, x, y, side=0), "damping": damping, "relaxation": ones}

    def step(self, objective: Objective, state: ProximalState) -> ProximalState:
        x, y = state["point"].split(self.spheres.sizes, -1)
        x_damping, y_damping = state["damping"].split(1, -1)
        in_x = _proximal_step(state["on_x"], x, x_damping, state)
        on_y = _quadratic(objective, in_x.vector, y, side=1)
        in_y = _proximal_step(on_y, y, y_damping, state)
        on_x = _quadratic(objective, in_x.vector, in_y.vector, side=0)

        # The two matrices give the gradient too.
        point = torch.cat([in_x.vector, in_y.vector], -1)
        euclidean = torch.cat([_times(on_x, in_x.vector), _times(on_y, in_y.vector)], -1)
        gradient = self.tangent(point, euclidean)
        residual = norm(gradient)
        changes: ProximalState = {
            "point": point,
            "value": dot(point, euclidean) / BiquadraticKernel.degree,
            "euclidean": euclidean,
            "gradient": gradient,
            "residual": residual,
            "on_x": on_x,
            "damping": torch.cat([in_x.damping, in_y.damping], -1),
            "relaxation": _next_relaxation(state["relaxation"], residual / state["residual"]),
        }
        stalled = (residual <= state["noise"]) & (residual >= state["residual"])
        return update_status(state, changes, is_running(state), stalled)


def solve_pam(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    """Exact proximal steps, or linearised ones if the vectors are long."""
    spheres = Spheres(problems.kernel.sizes, start)
    if max(spheres.sizes) > _LONGEST_FACTORED:
        m, n = spheres.sizes
        blocks = [SphereBlock(place, proximal=0) for place in (slice(0, m), slice(m, m + n))]
        return run(Alternating(spheres, blocks), problems, start, control)

    def method(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
        return run(Proximal(spheres), problems, start, control)

    return in_pieces(method, problems, start, control, hessian=True)
