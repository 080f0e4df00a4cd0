"""A second opinion on runs whose gradient is as small as rounding could explain.

The floor of a narrow valley has such a gradient too, since rounding the point against the walls leaves more than the
floor's own slope. A model of the curvature tells the two apart:

1. Short steps along a few conjugate directions measure the Hessian. Each plain coordinate is scaled by its own size.
2. Newton's step on that model says how much value is left to gain.
3. If that is more than rounding, the step is tried, and shortened until it reaches a lower point.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq.geometry import Space, dot
from torchbiq.optim.array_ops import is_positive
from torchbiq.optim.line_search import covector, preconditioner_of
from torchbiq.optim.loop import Objective, Solver
from torchbiq.optim.product_spaces import flat_coordinates
from torchbiq.optim.state import State, where_state

_MOST_DIRECTIONS = 10  # each costs an evaluation; in more dimensions a valley can escape them
_MOST_PRECONDITIONED_DIRECTIONS = 3  # an approximate inverse Hessian points along a valley at once
_TRIALS = 8  # a curved valley lets only a small part of Newton's step descend
_TRIAL_CUT = 0.25

# Powers of the precision's epsilon. These are lengths, over the size of the point.
_SHORTEST_POWER = 1 / 2  # of a step that measures curvature: its rounding and its truncation are then alike
_LONGEST_POWER = 1 / 4  # and this one is still local
_LEAST_SCALE_POWER = 2 / 3  # of a coordinate near 0
_SETTLED_POWER = 1 / 2  # of a Newton step that only adds digits to the point
# These are gains, over the value.
_NEGLIGIBLE_POWER = 2 / 3  # not far above the value's rounding
_WORTH_PROBING_POWER = 1 / 2  # of the most that the gradient allows
_UNREACHED_POWER = 1 / 3  # a model of rough differences may promise this much that is not there
_ZERO_POWER = 4 / 3  # a value below this, over the stiffest curvature, counts as 0


class Findings(NamedTuple):
    lower: State  # the entries of a lower point, where there is one
    has_lower: Tensor
    is_short_of_minimum: Tensor  # by the model, whether or not a trial got further


class _Pair(NamedTuple):
    """A move, and the change of the gradient's covector over it."""

    move: Tensor
    change: Tensor


class _Model(NamedTuple):
    step: Tensor  # to its minimum
    gain: Tensor
    stiffest: Tensor  # the largest curvature, in the `scales`
    stiffest_by_reach: Tensor


@dataclass
class Probe:
    """Looks around the points of `state`. `stiffness` is the curvature along each gradient, by `reach`."""

    solver: Solver
    space: Space
    objective: Objective
    state: State
    stiffness: Tensor

    def __post_init__(self) -> None:
        self.point = self.state["point"]
        self.value = self.state["value"].abs()
        self.eps = torch.finfo(self.point.dtype).eps
        self.negligible = self.eps**_NEGLIGIBLE_POWER * self.value
        self.is_flat = flat_coordinates(self.space, self.point)
        # A small coordinate may be small by nature, or only passing through 0. `scales` takes it for the first, and
        # `reach` for the second. A manifold's metric has its own scale.
        least = self.eps**_LEAST_SCALE_POWER * self.state["size"]
        self.scales = torch.where(self.is_flat, self.point.abs().maximum(least), 1)
        self.precondition = preconditioner_of(self.objective, self.space)
        self.reach = self.scales.maximum(self.state["size"])

    def _length(self, vector: Tensor, scales: Tensor) -> Tensor:
        relative = vector / scales
        return dot(relative, self.space.apply_metric(self.point, relative)).abs().sqrt()

    def _evaluate(self, step: Tensor, rows: Tensor) -> State:
        step = torch.where(rows, step.nan_to_num(0, 0, 0), 0)
        return self.solver.evaluate(self.objective, self.space.retract(self.point, step))

    def _measure(self, direction: Tensor, gradient: Tensor, rows: Tensor) -> _Pair:
        """Step as far as a gain would begin to count. A soft direction shows no curvature over less."""
        shortest = self.eps**_SHORTEST_POWER / self._length(direction, self.scales)
        longest = self.eps**_LONGEST_POWER / self._length(direction, self.reach)
        multiple = self.negligible / dot(gradient, direction).abs()
        step = direction * multiple.clamp(shortest, longest)
        nearby = self._evaluate(step, rows)
        move = torch.where(self.is_flat, nearby["point"] - self.point, step)  # as it was rounded
        return _Pair(move, covector(nearby) - covector(self.state))

    def _ascent(self, gradient: Tensor) -> Tensor:
        """By the caller's preconditioner, or else with each coordinate scaled."""
        relative = self.scales * gradient
        relative = relative / relative.abs().amax(-1, keepdim=True)  # small scales must not underflow
        scaled = self.space.egrad2rgrad(self.point, self.scales * relative)
        if self.precondition is None:
            return scaled
        image = self.precondition(self.point, self.space.egrad2rgrad(self.point, gradient).nan_to_num(0, 0, 0))
        return torch.where(is_positive(dot(gradient, image)), image, scaled)

    def _model(self, rows: Tensor) -> _Model:
        """Conjugate gradients on Newton's equation. Differences are too rough for short recurrences."""
        gradient = covector(self.state)  # of the model, at `step`
        step = torch.zeros_like(gradient)
        gain = stiffest = torch.zeros_like(self.value)
        stiffest_by_reach = self.stiffness
        pairs: list[_Pair] = []  # each with s·y = 1, or zeros
        most = _MOST_DIRECTIONS if self.precondition is None else _MOST_PRECONDITIONED_DIRECTIONS
        for _ in range(min(most, self.point.shape[-1])):
            direction = -self._ascent(gradient)
            for pair in pairs:
                direction = direction - dot(pair.change, direction) * pair.move
            measured = self._measure(direction, gradient, rows)
            rise = dot(*measured)
            stiffest = stiffest.fmax(rise / self._length(measured.move, self.scales) ** 2)
            stiffest_by_reach = stiffest_by_reach.fmax(rise / self._length(measured.move, self.reach) ** 2)

            # Go to the model's minimum along this move, but no further than the point's own size.
            move, change = _conjugated(measured, pairs)
            slope = dot(gradient, move)
            curvature = dot(move, change)
            longest = 1 / self._length(move, self.reach)
            has_minimum = curvature * longest > slope.abs()
            multiple = torch.where(has_minimum, -slope / curvature, -slope.sign() * longest)
            own_gain = -multiple * slope / 2
            rows = rows & (own_gain > 0) & own_gain.isfinite()
            step = torch.where(rows, step + multiple * move, step)
            gain = torch.where(rows, gain + own_gain, gain)

            rows = rows & has_minimum
            if not rows.any():
                break
            gradient = torch.where(rows, gradient + multiple * change, gradient)
            pairs.append(_Pair(*(torch.where(rows, vector / curvature.sqrt(), 0) for vector in (move, change))))
        return _Model(step, gain, stiffest, stiffest_by_reach)

    def _may_gain(self) -> Tensor:
        """Were the function convex, a run could gain at most its gradient times the way left to go."""
        most = dot(self.state["gradient"].abs() * self.is_flat, self.reach)
        most = most + self.state["residual"] * ~self.is_flat.all()
        return most > self.eps**_WORTH_PROBING_POWER * self.value

    def examine(self, rows: Tensor) -> Findings:
        """Each call of the objective serves all `rows`, and none is made if they have nothing to gain."""
        rows = rows & self._may_gain()
        lower = self.state
        has_lower = torch.zeros_like(rows)
        if not rows.any():
            return Findings(lower, has_lower, is_short_of_minimum=rows)

        model = self._model(rows)
        # A loss that falls towards 0 always has most of itself left to gain.
        is_zero = self.value <= self.eps**_ZERO_POWER * model.stiffest_by_reach
        is_settled = self._length(model.step, self.reach) <= self.eps**_SETTLED_POWER
        rows = rows & ~(is_zero & is_settled)

        rounding = self.eps**2 * model.stiffest  # what rounding the point can cost
        least_gain = self.negligible + rounding
        to_beat = self.state["reviewed"] - least_gain  # a run may climb within its noise, and must not go in circles
        step = self.space.project(self.point, model.step)
        for count in range(_TRIALS):
            searching = rows & (model.gain > least_gain) & ~has_lower
            if not searching.any():
                break
            trial = self._evaluate(step * _TRIAL_CUT**count, searching)
            is_finite = (trial["value"] + trial["residual"]).isfinite()
            is_lower = searching & is_finite & (trial["value"] < to_beat)
            lower = where_state(is_lower, trial, lower)
            has_lower = has_lower | is_lower

        has_gain_left = model.gain > self.eps**_UNREACHED_POWER * self.value + rounding
        is_zero = is_zero & (self.state["value"] >= -rounding)
        # By `reach`, a coordinate that is small by nature makes any value look like 0.
        has_vanished = self.value * self.state["unit"] <= self.eps * self.state["first_value"].abs()
        is_zero = is_zero & (has_vanished | (self.value <= self.eps**_ZERO_POWER * model.stiffest))
        return Findings(lower, has_lower, rows & has_gain_left & ~is_zero)


def _conjugated(pair: _Pair, earlier: list[_Pair]) -> _Pair:
    """`pair`, less the multiples of the `earlier` ones that its change of gradient shows it to hold."""
    move, change = pair
    for other in earlier:
        overlap = dot(other.move, change)
        move = move - overlap * other.move
        change = change - overlap * other.change
    return _Pair(move, change)
