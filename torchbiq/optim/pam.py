"""Proximal alternating minimization: a sweep takes one step in each block of the parameters, in turn."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchbiq._checks import require_nonnegative
from torchbiq._ranks import ProcessGroup
from torchbiq.geometry import Space, norm
from torchbiq.optim.base import BatchedOptimizer, Params
from torchbiq.optim.blocks import AlternatingState, Block, GradientBlock, ProximalBlock, SphereBlock
from torchbiq.optim.closure import ClosureObjective
from torchbiq.optim.line_search import state_in
from torchbiq.optim.loop import Objective, Solver, is_running, update_status
from torchbiq.optim.monitor import Callback
from torchbiq.optim.penalized import Penalized
from torchbiq.optim.product_spaces import Product, Repeated, factors_of
from torchbiq.optim.state import State, updated
from torchbiq.optim.unit_sphere import UnitSphere
from torchbiq.prox import Prox


@dataclass
class Alternating(Solver):
    """The functional core of `PAM`. A state's value includes the penalties, which the objective leaves out."""

    space: Space
    blocks: Sequence[Block]

    def __post_init__(self) -> None:
        self.penalized = [block for block in self.blocks if isinstance(block, ProximalBlock)]
        self.is_smooth = not self.penalized

    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        return self.space.egrad2rgrad(point, gradient)

    def state_at(self, point: Tensor, value: Tensor, euclidean: Tensor) -> AlternatingState:
        if self.is_smooth:
            return self._completed({"point": point}, value, euclidean)
        subgradient = torch.zeros_like(point)
        weights = torch.zeros_like(point)
        for block in self.penalized:
            own = point[..., block.place]
            gradient = block.space.project(own, euclidean[..., block.place])
            weight = block.space.short_step_weight(own, gradient, block.space.penalty(own))
            subgradient[..., block.place] = block.space.descend(own, gradient, weight).subgradient
            weights[..., block.place] = weight
        return self._completed({"point": point, "subgradient": subgradient, "weight": weights}, value, euclidean)

    def _completed(self, known: AlternatingState, value: Tensor, euclidean: Tensor) -> AlternatingState:
        point = known["point"]
        if self.is_smooth:
            return updated(AlternatingState(), state_in(self.space, point, value, euclidean))
        for block in self.penalized:
            value = value + block.space.penalty(point[..., block.place])
        entries: AlternatingState = {"subgradient": known["subgradient"], "weight": known["weight"]}
        entries = updated(entries, state_in(self.space, point, value, euclidean + known["subgradient"]))
        # The subgradient is a difference of points times the weight, and is no more exact than that.
        rounding = torch.finfo(point.dtype).eps * norm(known["weight"] * point)
        return entries | {"euclidean": euclidean, "residual": entries["residual"] + rounding}

    def _evaluated(self, objective: Objective, known: AlternatingState) -> AlternatingState:
        return self._completed(known, *objective(known["point"]))

    def is_outdated(self, state: AlternatingState) -> Tensor | None:
        outdated = torch.zeros_like(state["value"], dtype=torch.bool)
        for block in self.penalized:
            point, subgradient, weight = (
                tensor[..., block.place] for tensor in (state["point"], state["subgradient"], state["weight"])
            )
            outdated |= ~block.space.has_subgradient(point, subgradient, weight[..., :1])
        return outdated

    def begin(self, objective: Objective, state: State) -> AlternatingState:
        return {"curvatures": state["value"].new_zeros(*state["value"].shape[:2], len(self.blocks))}

    def step(self, objective: Objective, state: AlternatingState) -> AlternatingState:
        evaluate = functools.partial(self._evaluated, objective)
        now = state
        curvatures = []
        stalled = is_running(state)
        unit = state.get("unit", torch.ones_like(state["value"]))
        for block, curvature in zip(self.blocks, state["curvatures"].split(1, -1), strict=True):
            taken = block.step(evaluate, now, torch.full_like(unit, block.proximal) / unit, curvature)
            now = updated(now, taken.state)
            curvatures.append(taken.curvature)
            stalled = stalled & taken.is_lost
        now["curvatures"] = torch.cat(curvatures, -1)
        return update_status(state, now, is_running(state), stalled)


def _blocks_of(space: Space, place: slice, proximal: float) -> list[Block]:
    """A parameter is one block, unless it is one point of a product."""
    if isinstance(space, Product):
        return _blocks_in(space, place.start, [proximal] * len(space.spaces))
    if isinstance(space, UnitSphere):
        return [SphereBlock(place, proximal)]
    if isinstance(space, Penalized):
        return [ProximalBlock(place, proximal, space)]
    return [GradientBlock(place, proximal, space)]


def _blocks_in(product: Product, offset: int, proximal: Sequence[float]) -> list[Block]:
    blocks = []
    for space, place, gamma in zip(product.spaces, product.blocks, proximal, strict=True):
        blocks += _blocks_of(space, slice(offset + place.start, offset + place.stop), gamma)
    return blocks


def alternating(parameters: Product, proximal: Sequence[float]) -> Alternating:
    """The solver for a product with a factor for each parameter, and their γ."""
    return Alternating(parameters, _blocks_in(parameters, 0, proximal))


def _require_closed_form(parameter: Tensor, prox: Prox) -> None:
    (space,) = factors_of([parameter], batch_axes=0)
    one = space.space if isinstance(space, Repeated) else space
    if type(one) not in (Space, UnitSphere):
        raise TypeError(
            f"{prox!r} has no closed form on {type(getattr(parameter, 'manifold', None)).__name__}. A prox takes a "
            "plain tensor or whole spheres. Put it on a plain copy, and tie the two together in the loss."
        )


class PAM(BatchedOptimizer):
    """Proximal alternating minimization of a smooth loss, plus a penalty or a constraint on each block.

    A block is a parameter, or a factor of one point of a product manifold. Each in turn minimises the loss's
    linearisation, plus its `prox`, plus `(γ + L)/2 ‖b - b_old‖²`, where L is the loss's curvature in that block, as
    measured on the way. No step raises the sum of the loss and the penalties. The closure is that of
    `RiemannianLBFGS`, and returns the smooth part alone. It is called once for each block in every sweep.

    Args:
        params: plain or on any manifold; or groups of them, each with its own `proximal` and `prox`.
        proximal: γ, in the unit of the loss.
        max_iter: sweeps in one `step`.
        tol: a problem stops when a subgradient of the whole sum is no longer than this.
        prox: one of `torchbiq.prox`, or any object with their two methods. It takes plain tensors and spheres.
        callback, group: as for `RiemannianLBFGS`.

    Example:
        >>> w = torch.zeros(3, requires_grad=True)
        >>> target = torch.tensor([2.0, 0.3, -1.0])
        >>> optimizer = tb.optim.PAM([{"params": [w], "prox": tb.prox.L1(0.5)}])
        >>> _ = optimizer.step(lambda: (w - target).square().sum() / 2)
        >>> [round(entry, 4) for entry in w.tolist()]
        [1.5, 0.0, -0.5]
    """

    _per_group = ("proximal", "prox")

    def __init__(
        self,
        params: Params,
        proximal: float = 0.0,
        max_iter: int = 20,
        tol: float | None = None,
        *,
        prox: Prox | None = None,
        callback: Callback | None = None,
        group: ProcessGroup = None,
    ) -> None:
        options = {"proximal": proximal, "max_iter": max_iter, "tol": tol, "prox": prox}
        super().__init__(params, options, group, callback=callback)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        require_nonnegative(group["proximal"], "proximal")
        prox = group.get("prox")
        if prox is None:
            return
        if isinstance(prox, type) or not isinstance(prox, Prox):
            raise TypeError(f"A prox is an object with the methods value(x) and prox(x, step), not {prox!r}.")
        for parameter in group["params"]:
            _require_closed_form(parameter, prox)

    def state_dict(self) -> dict[str, Any]:
        """The state and the options, without any `prox`."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            group.pop("prox", None)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state. Each group keeps its `prox`."""
        own = [group.get("prox") for group in self.param_groups]
        super().load_state_dict(state_dict)
        for group, prox in zip(self.param_groups, own, strict=True):
            group["prox"] = prox

    def _groups_of_moving(self) -> list[dict[str, Any]]:
        return [group for group in self.param_groups for parameter in group["params"] if parameter.requires_grad]

    def _space(self, objective: ClosureObjective) -> Product:
        if super()._space(objective).moves_with_point:
            raise TypeError("PAM cannot learn a curvature, since that moves the other blocks. Use RiemannianLBFGS.")
        factors = factors_of(objective.params, len(objective.batch))
        for index, (parameter, group) in enumerate(zip(objective.params, self._groups_of_moving(), strict=True)):
            if group.get("prox") is not None:
                _require_closed_form(parameter, group["prox"])
                factors[index] = Penalized(factors[index], group["prox"], parameter, objective.batch)
        return Product(factors, objective.widths)

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> Alternating:
        return alternating(cast(Product, space), [group["proximal"] for group in self._groups_of_moving()])
