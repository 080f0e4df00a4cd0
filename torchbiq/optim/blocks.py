"""The blocks of `PAM`, and a step in one of them while the others stand still.

Each minimises the loss's linearisation plus `(γ + L)/2 ‖b - b_old‖²`, where L is the curvature that its last step met.
A step that fails Armijo's test is not taken, and the next is at most half as long.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchbiq._tuning import tuning
from torchbiq.geometry import Space, dot, norm
from torchbiq.optim.line_search import armijo_condition, covector
from torchbiq.optim.loop import is_running
from torchbiq.optim.penalized import Penalized
from torchbiq.optim.state import State, where_state

_LINEARITY_POWER = 2 / 3  # of ε: a gradient that changes by less has only been rounded
_STALL_ROUNDINGS = 2  # normalising a unit vector again may move it this far
_MEASURABLE_ROUNDINGS = 16  # over a shorter move, the change of the gradient is mostly rounding
_MOST_STIFFENING = 100  # of the weight, after a rejected step: a far trial says little about nearer ones


class AlternatingState(State, total=False):
    curvatures: Tensor  # (P, S, blocks): each one's L
    # These are (P, S, d), are 0 outside the blocks with a prox, and are absent if there is none.
    subgradient: Tensor  # of the penalties; `gradient` and `residual` include it
    weight: Tensor  # the γ + L of the step that gave it


#: Gives all entries of a state, from its `point`, `subgradient` and `weight`.
Evaluate = Callable[[AlternatingState], AlternatingState]


class BlockStep(NamedTuple):
    state: AlternatingState  # the entries of the point that the run is at afterwards
    curvature: Tensor
    is_lost: Tensor  # whether the trial, accepted or not, was within the rounding of the point


@dataclass
class Block(ABC):
    place: slice  # of its coordinates
    proximal: float  # γ, in the caller's unit

    @abstractmethod
    def step(self, evaluate: Evaluate, state: AlternatingState, gamma: Tensor, curvature: Tensor) -> BlockStep: ...

    def _replaced(self, whole: Tensor, own: Tensor, runs: Tensor) -> Tensor:
        whole = whole.clone()
        whole[..., self.place] = torch.where(runs, own, whole[..., self.place])
        return whole


class _OnSphere(NamedTuple):
    """One sphere's part of a state."""

    point: Tensor
    euclidean: Tensor
    gradient: Tensor
    radial: Tensor  # the Euclidean gradient along the point

    @classmethod
    def of(cls, state: State, place: slice) -> Self:
        point = state["point"][..., place]
        euclidean = state["euclidean"][..., place]
        return cls(point, euclidean, state["gradient"][..., place], dot(point, euclidean))


class SphereBlock(Block):
    """One sphere. If the loss is linear in it, L stays 0, and the step is exact (Chen, He, Wang and Zhou, 2022)."""

    def step(self, evaluate: Evaluate, state: AlternatingState, gamma: Tensor, curvature: Tensor) -> BlockStep:
        eps = torch.finfo(curvature.dtype).eps
        running = is_running(state)
        old = _OnSphere.of(state, self.place)
        was_linear = curvature == 0
        # A curvature holds only nearby, so a step that rests on one turns by 45° at most.
        weight = torch.where(was_linear, gamma, (gamma + curvature).maximum(old.radial + norm(old.gradient)))
        target = weight * old.point - old.euclidean
        length = norm(target)
        moves = running & (length > 0) & (length < torch.inf)
        trial = evaluate(state | {"point": self._replaced(state["point"], target / length, moves)})

        new = _OnSphere.of(trial, self.place)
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
        # Where the loss is convex along the sphere, take the shorter of Barzilai and Borwein's two steps.
        turn = new.gradient - old.gradient
        along_turn = new.radial + dot(turn, turn) / dot(turn, move)
        curvature = torch.where(is_measured, torch.where(dot(turn, move) > 0, along_turn, measured), curvature)
        halving = old.radial + 2 * length - gamma
        after_rejection = halving.maximum(measured.nan_to_num(-torch.inf, -torch.inf))
        curvature = torch.where(running & ~accepted, after_rejection, curvature)
        return BlockStep(where_state(accepted, trial, state), curvature, distance <= _STALL_ROUNDINGS * eps)


class _Slope(NamedTuple):
    """A gradient in one block."""

    vector: Tensor
    covector: Tensor

    def length(self) -> Tensor:
        return dot(*self).abs().sqrt()


class _Trial(NamedTuple):
    state: AlternatingState
    slope: Tensor  # of the whole loss, along the move
    is_made: Tensor  # false where there was no point to try


@dataclass
class GradientBlock(Block):
    """A whole parameter in any space. It steps down its Riemannian gradient, by Barzilai and Borwein's length."""

    space: Space

    def _whole_slope(self, state: State) -> _Slope:
        return _Slope(state["gradient"][..., self.place], covector(state)[..., self.place])

    def _smooth_slope(self, state: State) -> _Slope:
        """That of the loss without its penalties."""
        return self._whole_slope(state)

    def _trial(self, evaluate: Evaluate, state: AlternatingState, slope: _Slope, weight: Tensor) -> _Trial:
        point = state["point"][..., self.place]
        moved = self.space.retract(point, -slope.vector / weight)
        is_made = is_running(state) & moved.isfinite().all(-1, keepdim=True)
        trial = evaluate(state | {"point": self._replaced(state["point"], moved, is_made)})
        return _Trial(trial, dot(slope.covector, moved - point), is_made)

    def _weight(self, state: State, slope: _Slope, gamma: Tensor, curvature: Tensor) -> Tensor:
        """An L of 0 is one that has not been measured."""
        point = state["point"][..., self.place]
        whole = self._whole_slope(state).length()
        # Far from the origin, the usual first step would be lost in the rounding of the point.
        first_step = (torch.finfo(point.dtype).eps ** 0.5 * norm(point)).clamp_min(tuning.FIRST_STEP)
        weight = gamma + torch.where(curvature == 0, whole.maximum(slope.length()) / first_step, curvature)
        weight = weight.maximum(whole / self.space.max_step)
        return weight.masked_fill(weight == 0, 1)

    def step(self, evaluate: Evaluate, state: AlternatingState, gamma: Tensor, curvature: Tensor) -> BlockStep:
        point = state["point"][..., self.place]
        old = self._smooth_slope(state)
        weight = self._weight(state, old, gamma, curvature)
        trial, slope, is_made = self._trial(evaluate, state, old, weight)
        move = trial["point"][..., self.place] - point
        trial_slope = dot(covector(trial)[..., self.place], move)
        accepted = is_made & armijo_condition(state, trial, slope, trial_slope, tuning.ARMIJO)

        # A coordinate that a prox holds still takes no part in the curvature.
        new = self._smooth_slope(trial)
        change = _Slope(*((after - before) * (move != 0) for after, before in zip(new, old, strict=True)))
        rise = dot(change.covector, move)
        measured = dot(*change) / rise  # of their two lengths, this is the shorter, which is seldom rejected

        rounding = torch.finfo(point.dtype).eps * point.abs()
        is_lost = is_made & (move.abs() <= _STALL_ROUNDINGS * rounding).all(-1, keepdim=True)
        is_measured = accepted & (move.abs() > _MEASURABLE_ROUNDINGS * rounding).any(-1, keepdim=True)
        curvature = torch.where(is_measured, torch.where(rise > 0, measured, (weight - gamma) / 2), curvature)
        stiffer = measured.nan_to_num(0).clamp(2 * weight, _MOST_STIFFENING * weight)
        curvature = torch.where(is_running(state) & ~accepted, stiffer - gamma, curvature)
        return BlockStep(where_state(accepted, trial, state), curvature, is_lost)


@dataclass
class ProximalBlock(GradientBlock):
    """A parameter with a prox, which ends its step (Bolte, Sabach and Teboulle, 2014)."""

    space: Penalized

    def _smooth_slope(self, state: State) -> _Slope:
        gradient = self.space.project(state["point"][..., self.place], state["euclidean"][..., self.place])
        return _Slope(gradient, gradient)

    def _trial(self, evaluate: Evaluate, state: AlternatingState, slope: _Slope, weight: Tensor) -> _Trial:
        point = state["point"][..., self.place]
        moved, subgradient = self.space.descend(point, slope.vector, weight)
        is_made = is_running(state) & moved.isfinite().all(-1, keepdim=True)
        entries: AlternatingState = {
            "point": self._replaced(state["point"], moved, is_made),
            "subgradient": self._replaced(state["subgradient"], subgradient, is_made),
            "weight": self._replaced(state["weight"], weight, is_made),
        }
        # A convex penalty rises by no more than its subgradient at the end of the move says.
        whole = slope.vector + self.space.project(point, subgradient)
        return _Trial(evaluate(entries), dot(whole, moved - point), is_made)
