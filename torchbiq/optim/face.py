"""The torch.optim.Optimizer face that every solver shares: parameters in, closure calls out."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbiq._checks import require_count, require_nonnegative
from torchbiq.geometry import Spheres, norm
from torchbiq.optim.closure import ClosureObjective, SomeRows
from torchbiq.optim.loop import (
    Objective,
    Solver,
    State,
    Status,
    choose,
    is_running,
    iterate,
    opening_status,
    rounding_noise,
)

Params = Iterable[Tensor] | Iterable[dict[str, Any]]
STATE_FORMAT = 1


class BatchedOptimizer(torch.optim.Optimizer):
    """Runs a `Solver` on all parameter groups together.

    After a step, `status`, `converged`, `residual` and `iterations` have one entry for each problem.
    """

    _objective: ClassVar[type[ClosureObjective]] = ClosureObjective
    _per_group: ClassVar[tuple[str, ...]] = ()  # the options on which groups may differ

    def _solver(self, objective: ClosureObjective, options: dict[str, Any]) -> Solver:
        raise NotImplementedError

    def _check_group(self, group: dict[str, Any]) -> None:
        require_count(group["max_iter"], "max_iter")
        if group["tol"] is not None:
            require_nonnegative(group["tol"], "tol")
        if "lr" in group and not 0 < group["lr"] < math.inf:
            raise ValueError(f"lr must be positive and finite, not {group['lr']}.")
        for name in ("armijo", "shrink"):
            if name in group and not 0 < group[name] < 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {group[name]}.")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They change the problem, so every run starts afresh."""
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
            self._options()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        self.state.clear()

    def _options(self) -> dict[str, Any]:
        first = self.param_groups[0]
        for name in self.defaults:
            if name not in self._per_group and any(g.get(name) != first.get(name) for g in self.param_groups):
                raise ValueError(f"All parameter groups form one problem, so they must agree on {name!r}.")
        return first

    def _params(self) -> list[Tensor]:
        params = [parameter for group in self.param_groups for parameter in group["params"]]
        kinds = {(parameter.dtype, parameter.device) for parameter in params}
        if len(kinds) > 1 or params[0].dtype not in (torch.float32, torch.float64):
            raise TypeError(f"Parameters must be all float32 or all float64, on one device, not {kinds}.")
        return params

    def _moving(self) -> list[Tensor]:
        moving = [parameter for parameter in self._params() if parameter.requires_grad]
        if not moving:
            raise ValueError("No parameter requires a gradient, so there is nothing to optimize.")
        return moving

    def _starting_point(self, solver: Solver, objective: ClosureObjective) -> Tensor:
        return objective.start

    def _tolerance(self, state: State, tol: float | None) -> Tensor:
        if tol is not None:
            return torch.full_like(state["value"], tol)
        return torch.finfo(state["value"].dtype).eps ** (2 / 3) * norm(state["euclidean"])

    def _reconcile(self, solver: Solver, objective: ClosureObjective, old: State, tol: float | None) -> State:
        """The state to go on from. A run whose point or loss changed since the last step is restarted."""
        point = self._starting_point(solver, objective)
        fresh = solver.init(objective, point, 0.0)
        fresh["tolerance"] = self._tolerance(fresh, tol)
        fresh["status"] = opening_status(fresh)
        if any(key not in old or old[key].shape != tensor.shape for key, tensor in fresh.items()):
            return fresh
        old = {key: old[key].to(tensor) for key, tensor in fresh.items()}
        changed = (fresh["point"] != old["point"]).any(-1, keepdim=True)
        noise = torch.maximum(old["noise"], rounding_noise(fresh))
        changed |= ~((fresh["value"] - old["value"]).abs() + norm(fresh["gradient"] - old["gradient"]) <= noise)
        if tol is not None:
            changed |= fresh["tolerance"] != old["tolerance"]
        now = {key: fresh[key] for key in ("point", "value", "euclidean", "gradient", "residual")}
        now |= {key: fresh[key] for key in ("tolerance", "status", "noise")}
        restarted = choose(old["status"] == Status.NON_FINITE, fresh, old | now | solver.resume(objective, old | now))
        return choose(changed, restarted, old)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor:  # type: ignore[override]
        """Run up to `max_iter` iterations. Returns what the closure gave before the first of them."""
        if closure is None:
            raise TypeError(f"{type(self).__name__}.step needs a closure that evaluates the problem.")
        options, holder = self._options(), self._params()[0]
        objective = self._objective(closure, self._moving())
        point = objective.start
        try:
            solver = self._solver(objective, options)
            state = self._reconcile(solver, objective, self.state.get(holder, {}), options["tol"])
            state = _iterate_running(solver, objective, state, options["max_iter"])
            point = state["point"]
            self.state[holder] = {**state, "batch": tuple(objective.batch), "format": STATE_FORMAT}
        finally:
            objective.write(point)  # never leave a rejected trial behind, even if the closure raised
            self.zero_grad()
        return objective.first.detach()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state. Unlike the base class, keep counts and statuses as integers."""
        state_dict = copy.deepcopy(state_dict)
        for saved in state_dict["state"].values():
            if saved.get("format") != STATE_FORMAT:
                raise ValueError(f"Cannot read optimizer state of format {saved.get('format')!r}.")
            saved["batch"] = list(saved["batch"])
        super().load_state_dict(state_dict)
        for state, saved in zip(self.state.values(), state_dict["state"].values(), strict=False):
            state["batch"] = tuple(saved["batch"])
            for key in ("status", "iterations"):
                state[key] = saved[key].to(state["point"].device)

    def _report(self, key: str) -> Tensor:
        state = self.state.get(self._params()[0])
        if not state:
            raise ValueError(f"There is no {key} before the first step(closure).")
        return state[key].reshape(state["batch"]).clone()

    @property
    def status(self) -> Tensor:
        """A `Status` for each problem."""
        return self._report("status")

    @property
    def converged(self) -> Tensor:
        """Whether each problem's residual is within the tolerance."""
        return self.status == Status.CONVERGED

    @property
    def residual(self) -> Tensor:
        """The length of each problem's Riemannian gradient, or of its equations' residual."""
        return self._report("residual")

    @property
    def iterations(self) -> Tensor:
        """How many iterations each problem has taken, rejected trials included."""
        return self._report("iterations")


def _iterate_running(solver: Solver, objective: Objective, state: State, count: int) -> State:
    """Iterate on the problems that have not stopped, so that the others cost only their share of the closure."""
    rows = is_running(state).flatten().nonzero()[:, 0]
    if len(rows) == state["value"].shape[1]:
        return iterate(solver, objective, state, count, _while_running)
    some = {key: tensor.index_select(1, rows) for key, tensor in state.items()}
    some = iterate(solver, SomeRows(objective, state["point"], rows), some, count, _while_running)
    return {key: tensor.index_copy(1, rows, some[key]) for key, tensor in state.items()}


def _while_running(objective: Objective, state: State) -> tuple[Objective, State] | None:
    return (objective, state) if is_running(state).any() else None


def _sphere_blocks(parameter: Tensor) -> list[tuple[int, str]]:
    from torchbiq.manifolds import sphere_blocks  # geoopt takes a second to import, and the solvers do not need it

    return sphere_blocks(parameter)


class SphereOptimizer(BatchedOptimizer):
    """A `BatchedOptimizer` whose parameters lie on geoopt spheres or their products."""

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        for parameter in group["params"]:
            _sphere_blocks(parameter)

    def _spheres(self, objective: ClosureObjective) -> Spheres:
        blocks = []
        for parameter, width in zip(objective.params, objective.widths, strict=True):
            blocks += _sphere_blocks(parameter) * (width // parameter.shape[-1])
        sizes, retractions = zip(*blocks, strict=True)
        return Spheres(sizes, objective.start, retractions)

    def _starting_point(self, solver: Solver, objective: ClosureObjective) -> Tensor:
        start, spheres = objective.start, self._spheres(objective)
        off = (spheres.dot(start, start) - 1).abs() > 64 * torch.finfo(start.dtype).eps
        if not off.any():
            return start
        if (spheres.dot(start, start) == 0).any():
            raise ValueError("A parameter holds a zero vector, which lies on no sphere; start it elsewhere.")
        return torch.where(off, spheres.normalize(start), start)
