"""Compares a closure's gradient with differences of its loss.

Each parameter is moved along its gradient and along a random tangent. Central differences at ever shorter steps give
the slope, and the step at which they agree best with their neighbours says how exact that is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq._display import Result
from torchbiq._precision import Precision
from torchbiq._random import generator, normal
from torchbiq._ranks import Group
from torchbiq.geometry import Space, dot, norm
from torchbiq.optim.base import Params
from torchbiq.optim.closure import ClosureObjective, require_one_kind
from torchbiq.optim.inference import as_under_no_grad
from torchbiq.optim.line_search import covector, state_in
from torchbiq.optim.product_spaces import space_of
from torchbiq.optim.state import State
from torchbiq.optim.stopping import value_noise

_LONGEST_STEP = 0.1  # of the parameter's size
_STEP_RATIO = 4
_SAFETY = 10  # on the differences' own error, which is only an estimate
# Powers of the precision's epsilon.
_SHORTEST_POWER = 2 / 3  # of a step: rounding leaves too little of a shorter one's difference
_AGREEMENT_POWER = 1 / 3  # of the slope: so small an error slows no optimizer
_SHIFT_POWER = 2 / 3  # of the parameter's size: an error that moves a minimum no further is rounding


@dataclass(frozen=True, repr=False)
class GradientCheck(Result):
    """What `check_gradient` found. It is true if every row's gradient agrees with its loss.

    Attributes:
        agrees: for each row.
        is_repeatable: whether two calls at one point gave the same loss. If not, no gradient agrees.
        parameter: the index of the one that agrees least.
        slope, measured: along a unit direction in that parameter, by the gradient and by differences of the loss.
    """

    agrees: Tensor
    is_repeatable: Tensor
    parameter: Tensor
    slope: Tensor
    measured: Tensor

    def __bool__(self) -> bool:
        return bool(self.agrees.all())

    def _of_one(self) -> list[str]:
        if self:
            return ["the gradient agrees with the loss"]
        first = tuple((~self.agrees).nonzero()[0])
        place = locate(~self.agrees)
        if not self.slope[first].isfinite():
            return [f"the loss or its gradient is not finite{place}"]
        if not self.is_repeatable[first]:
            return [f"the loss{place} changes from call to call, as with dropout or a new minibatch"]
        slopes = f"it gives a slope of {self.slope[first]:.6g} where the loss has {self.measured[first]:.6g}"
        return [f"the gradient of parameter {int(self.parameter[first])} is wrong{place}: {slopes}"]

    def _of_many(self) -> list[str]:
        return [f"{int(self.agrees.sum())} of {self.agrees.numel()} rows agree", *([] if self else self._of_one())]


class _Comparison(NamedTuple):
    excess: Tensor  # the difference of the two slopes, over what is allowed
    slope: Tensor
    measured: Tensor


def _compare(objective: ClosureObjective, space: Space, state: State, heading: Tensor, size: Tensor) -> _Comparison:
    eps = torch.finfo(size.dtype).eps
    slopes, curvatures, roundings = [], [], []
    fraction = _LONGEST_STEP
    while fraction > eps**_SHORTEST_POWER:
        length = fraction * size
        ahead, _ = objective(space.retract(state["point"], length * heading))
        behind, _ = objective(space.retract(state["point"], -length * heading))
        slopes.append((ahead - behind) / (2 * length))
        curvatures.append((ahead + behind - 2 * state["value"]).abs() / length**2)
        roundings.append(value_noise(state) / _SAFETY / length)
        fraction /= _STEP_RATIO

    # Each step is judged by the longer one before it and the shorter one after it.
    gaps = torch.cat(slopes, -1).diff().abs()
    errors = gaps[..., 1:].maximum(gaps[..., :-1]) + torch.cat(roundings[1:-1], -1)
    inner_slopes = torch.cat(slopes[1:-1], -1)
    # A loss that did not change at all may only have been rounded, so such a step counts last.
    ranks = errors.nan_to_num(torch.inf, torch.inf).masked_fill(inner_slopes == 0, torch.finfo(size.dtype).max)
    # Long steps may agree by chance, on a loss that oscillates. Then a shorter one contradicts them.
    apart = (inner_slopes[..., :, None] - inner_slopes[..., None, :]).abs()
    is_contradicted = (apart > _SAFETY * (errors[..., :, None] + ranks[..., None, :])).triu().any(-1)
    best = ranks.masked_fill(is_contradicted, torch.inf).argmin(-1, keepdim=True)
    measured = inner_slopes.gather(-1, best)
    curvature = torch.cat(curvatures[1:-1], -1).gather(-1, best)

    slope = dot(covector(state), heading)
    allowed = _SAFETY * errors.gather(-1, best) + eps**_AGREEMENT_POWER * slope.abs()
    allowed = allowed + eps**_SHIFT_POWER * curvature * size
    excess = ((slope - measured).abs() / allowed).nan_to_num(torch.inf).masked_fill(slope == measured, 0)
    return _Comparison(excess, slope, measured)


def _checked(objective: ClosureObjective, indices: list[int]) -> GradientCheck:
    space = space_of(objective.params, len(objective.batch), objective.widths)
    point = space.projx(objective.start)
    state = state_in(space, point, *objective(point))
    again, _ = objective(point)
    is_repeatable = (again - state["value"]).abs() <= value_noise(state)

    # Rows move each in its own way, so that a loss that couples them shows.
    random = space.project(point, normal(tuple(point.shape), generator(0), point))
    comparisons, owners = [], []
    for index, block in zip(indices, objective.layout.blocks, strict=True):
        size = norm(point[..., block])
        for vector in (state["gradient"], random):
            heading = torch.zeros_like(point)
            heading[..., block] = (vector[..., block] / norm(vector[..., block])).nan_to_num(0, 0, 0)
            heading = space.project(point, heading)
            comparisons.append(_compare(objective, space, state, heading, size.masked_fill(size == 0, 1)))
            owners.append(index)
    excess, slope, measured = (torch.cat(field, -1) for field in zip(*comparisons, strict=True))
    excess, worst = excess.max(-1, keepdim=True)
    is_finite = (state["value"] + state["residual"]).isfinite()
    fields = (
        (excess <= 1) & is_repeatable & is_finite,
        is_repeatable,
        torch.tensor(owners, device=point.device)[worst],
        slope.gather(-1, worst).masked_fill(~is_finite, torch.nan),
        measured.gather(-1, worst),
    )
    return GradientCheck(*(field.reshape(objective.batch) for field in fields))


def _listed(params: Params | Tensor) -> list[Tensor]:
    tensors: list[Tensor] = []
    for item in [params] if isinstance(params, Tensor) else params:
        tensors += _listed(item["params"]) if isinstance(item, dict) else [item]
    return tensors


def check_gradient(closure: Callable[[], Tensor], params: Params | Tensor) -> GradientCheck:
    """Whether a closure's gradient is that of its loss, where the parameters now stand. Use it when a run stalls.

    It calls the closure about 70 times for each parameter, and leaves the parameters and their `grad` as they were.

    Args:
        closure, params: as for `RiemannianLBFGS`.

    Returns:
        A `GradientCheck`, which is true or false, and prints what is wrong and where.

    Example:
        >>> w = torch.tensor([1.0], dtype=torch.float64, requires_grad=True)
        >>> tb.optim.check_gradient(lambda: (w * w.detach()).sum(), [w])
        GradientCheck(the gradient of parameter 0 is wrong: it gives a slope of 1 where the loss has 2)
    """
    moving = {index: parameter for index, parameter in enumerate(_listed(params)) if parameter.requires_grad}
    tensors = list(moving.values())
    require_one_kind(tensors)
    kept = [(parameter.detach().clone(), parameter.grad) for parameter in tensors]
    precision = Precision()
    with as_under_no_grad():
        try:
            objective = ClosureObjective(closure, tensors, precision, Group())
            return precision.in_full(lambda: _checked(objective, list(moving)))
        finally:
            for parameter, (numbers, gradient) in zip(tensors, kept, strict=True):
                parameter.copy_(numbers)
                parameter.grad = gradient
            torch.clear_autocast_cache()
