"""Proximal alternating minimization of any smooth loss on spheres, a sphere at a time.

1. Each sphere minimises the loss's linearisation plus `(γ + L)/2 ‖b - b_old‖²`, in closed form. This is PALM (Bolte,
   Sabach and Teboulle, 2014).
2. L is the curvature that the sphere's last step met. For a loss that is linear in the sphere it stays 0, and the step
   is the exact one of Chen, He, Wang and Zhou (2022).
3. A step that fails Armijo's test is not taken, and the next sweep tries one at most half as long.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchbiq._checks import require_nonnegative
from torchbiq._ranks import ProcessGroup
from torchbiq._tuning import tuning
from torchbiq.geometry import Space, Spheres, dot, norm
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.line_search import SphereSolver, armijo_condition
from torchbiq.optim.loop import Objective, is_running, update_status
from torchbiq.optim.product_spaces import space_of, sphere_sizes
from torchbiq.optim.state import State, updated, where_state

_LINEARITY_POWER = 2 / 3  # of ε: a gradient that changes by less has only been rounded
_STALL_ROUNDINGS = 2  # normalising a unit vector again may move it this far
_MEASURABLE_ROUNDINGS = 16  # over a shorter move, the change of the gradient is mostly rounding


class AlternatingState(State, total=False):
    curvatures: Tensor  # (P, S, spheres): each one's L


class _OnSphere(NamedTuple):
    """One sphere's part of a state."""

    point: Tensor
    euclidean: Tensor
    gradient: Tensor
    radial: Tensor  # the Euclidean gradient along the point

    @classmethod
    def of(cls, state: State, block: slice) -> Self:
        point = state["point"][..., block]
        euclidean = state["euclidean"][..., block]
        return cls(point, euclidean, state["gradient"][..., block], dot(point, euclidean))


class _BlockStep(NamedTuple):
    state: State  # the entries of the point that the run is at afterwards
    curvature: Tensor
    distance: Tensor  # to the trial, accepted or not


@dataclass
class Alternating(SphereSolver):
    """The functional core of `PAM`: an iteration is one sweep over the spheres, each with its own γ."""

    proximal: tuple[float, ...]

    def begin(self, objective: Objective, state: State) -> AlternatingState:
        return {"curvatures": state["value"].new_zeros(*state["value"].shape[:2], len(self.proximal))}

    def step(self, objective: Objective, state: AlternatingState) -> AlternatingState:
        ends = list(itertools.accumulate(self.spheres.sizes))
        blocks = [slice(start, end) for start, end in itertools.pairwise([0, *ends])]
        now = state
        curvatures = []
        longest = torch.zeros_like(state["value"])
        unit = state.get("unit", torch.ones_like(longest))
        for block, proximal, curvature in zip(blocks, self.proximal, state["curvatures"].split(1, -1), strict=True):
            gamma = torch.full_like(unit, proximal) / unit
            taken = self._block_step(objective, now, block, gamma, curvature)
            now = updated(now, taken.state)
            curvatures.append(taken.curvature)
            longest = longest.maximum(taken.distance)
        now["curvatures"] = torch.cat(curvatures, -1)
        stalled = longest <= _STALL_ROUNDINGS * torch.finfo(longest.dtype).eps
        return update_status(state, now, is_running(state), stalled)

    def _block_step(
        self, objective: Objective, state: State, block: slice, gamma: Tensor, curvature: Tensor
    ) -> _BlockStep:
        eps = torch.finfo(curvature.dtype).eps
        running = is_running(state)
        old = _OnSphere.of(state, block)
        was_linear = curvature == 0
        # A curvature holds only nearby, so a step that rests on one turns by 45° at most.
        weight = torch.where(was_linear, gamma, (gamma + curvature).maximum(old.radial + norm(old.gradient)))
        target = weight * old.point - old.euclidean
        length = norm(target)
        point = state["point"].clone()
        point[..., block] = torch.where(running & (length > 0) & (length < torch.inf), target / length, old.point)
        trial = self.evaluate(objective, point)

        new = _OnSphere.of(trial, block)
        move = new.point - old.point
        distance = norm(move)
        change = new.euclidean - old.euclidean
        rounding = eps**_LINEARITY_POWER * (norm(old.euclidean) + norm(new.euclidean))
        rise = trial["value"] - state["value"]
        is_linear = was_linear & (norm(change) <= rounding) & (rise <= rounding)

        # The slopes along the chord. Its radial part is taken from its length, since the points' rounding hides it.
        slope = dot(old.gradient, move)
        trial_slope = dot(new.gradient, move) + (new.radial - old.radial) * distance**2 / 2
        passed = armijo_condition(state, trial, slope, trial_slope, tuning.ARMIJO)
        accepted = running & (passed | is_linear) & (trial["value"] + trial["residual"]).isfinite()

        measured = dot(change, move) / distance**2
        is_measured = accepted & ~is_linear & (distance > _MEASURABLE_ROUNDINGS * eps)
        curvature = torch.where(is_measured, measured, curvature)
        halving = old.radial + 2 * length - gamma
        after_rejection = halving.maximum(measured.nan_to_num(-torch.inf, -torch.inf))
        curvature = torch.where(running & ~accepted, after_rejection, curvature)
        return _BlockStep(where_state(accepted, trial, state), curvature, distance)


class PAM(BatchedOptimizer):
    """Proximal alternating minimization of any smooth loss on spheres. No step raises the loss.

    Each sphere `b` in turn becomes `normalise((γ + L) b - ∇_b loss)`, where L is the loss's curvature in that sphere,
    as measured on the way. If the loss is linear there, L is 0 and this is the exact minimiser of the loss plus
    `γ/2 ‖b - b_old‖²`. The closure is that of `RiemannianLBFGS`: a scalar, or `(N,)` for parameters `(N, ..., n)`. It
    is called once for each sphere of a problem in every sweep.

    Args:
        params: each a `geoopt.ManifoldParameter` on spheres; or groups of them.
        proximal: γ, in the unit of the loss. Each group may have its own.
        max_iter: sweeps in one `step`.
        tol, group: as for `RiemannianLBFGS`.

    Example:
        >>> import geoopt
        >>> M = torch.diag(torch.tensor([3.0, 1.0]))
        >>> x = geoopt.ManifoldParameter(torch.tensor([0.6, 0.8]), manifold=tb.manifolds.Sphere())
        >>> y = geoopt.ManifoldParameter(torch.tensor([0.6, 0.8]), manifold=tb.manifolds.Sphere())
        >>> _ = tb.optim.PAM([x, y]).step(lambda: x @ M @ y)
        >>> round((x @ M @ y).item(), 4)
        -3.0
    """

    _per_group = ("proximal",)

    def __init__(
        self,
        params: Params,
        proximal: float = 0.0,
        max_iter: int = 20,
        tol: float | None = None,
        *,
        group: ProcessGroup = None,
    ) -> None:
        super().__init__(params, {"proximal": proximal, "max_iter": max_iter, "tol": tol}, group)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_nonnegative(group["proximal"], "proximal")
        for parameter in group["params"]:
            if sphere_sizes(space_of([parameter], 0, [0])) is None:
                manifold = getattr(parameter, "manifold", None)
                found = "is a plain tensor" if manifold is None else f"lies on {type(manifold).__name__}"
                raise TypeError(
                    f"PAM's parameters must lie on whole unit spheres, but one {found}. Use RiemannianLBFGS, or wrap "
                    "each: geoopt.ManifoldParameter(x, manifold=torchbiq.manifolds.Sphere())."
                )

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> Alternating:
        spheres = Spheres(sphere_sizes(space) or (), objective.start)
        weights = []  # of each parameter that moves
        for group in self.param_groups:
            weights += [group["proximal"] for parameter in group["params"] if parameter.requires_grad]
        by_coordinate = []
        for weight, width in zip(weights, objective.widths, strict=True):
            by_coordinate += [weight] * width
        by_sphere = tuple(by_coordinate[end - 1] for end in itertools.accumulate(spheres.sizes))
        return Alternating(spheres, by_sphere)
