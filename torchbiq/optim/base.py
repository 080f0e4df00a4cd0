"""The base of the public optimizers: parameters in, closure calls out."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchbiq._checks import require_count, require_nonnegative
from torchbiq._precision import Precision
from torchbiq._ranks import Group, ProcessGroup
from torchbiq.geometry import Space
from torchbiq.optim.closure import ClosureObjective, require_one_kind
from torchbiq.optim.driver import Driver
from torchbiq.optim.inference import as_under_no_grad
from torchbiq.optim.loop import Solver, Status
from torchbiq.optim.monitor import Callback, Monitor, Progress, require_callable
from torchbiq.optim.product_spaces import space_of
from torchbiq.optim.resuming import STATE_FORMAT, resume_state, seal_state, unseal_state
from torchbiq.optim.rows import Preconditioner
from torchbiq.optim.stopping import StoppingCriterion

Params = Iterable[Tensor] | Iterable[dict[str, Any]]


class BatchedOptimizer(torch.optim.Optimizer):
    """Runs a `Solver` on all parameter groups together.

    After a step, `status`, `converged`, `residual` and `iterations` have one entry for each problem.
    """

    _objective: ClassVar[type[ClosureObjective]] = ClosureObjective
    _per_group: ClassVar[tuple[str, ...]] = ()  # the options on which groups may differ
    _finds_roots: ClassVar[bool] = False
    _group = Group()
    _is_being_built = False
    # Functions are no options, so that a `state_dict` holds none.
    preconditioner: Preconditioner | None = None
    callback: Callback | None = None

    def __init__(
        self,
        params: Params,
        defaults: dict[str, Any],
        group: ProcessGroup = None,
        preconditioner: Preconditioner | None = None,
        callback: Callback | None = None,
    ) -> None:
        require_callable(preconditioner, "preconditioner")
        require_callable(callback, "callback")
        self._is_being_built = True
        super().__init__(params, defaults)
        self._is_being_built = False
        self._group = Group(group)
        self.preconditioner = preconditioner
        self.callback = callback

    def __getstate__(self) -> dict[str, Any]:
        own = {"_group": self._group, "preconditioner": self.preconditioner, "callback": self.callback}
        return super().__getstate__() | own

    def _space(self, objective: ClosureObjective) -> Space:
        return space_of(objective.params, len(objective.batch), objective.widths)

    def _solver(self, space: Space, objective: ClosureObjective, options: dict[str, Any]) -> Solver:
        """The solver of one `step`, in the parameters' `space` and with the `options` that the groups share."""
        raise NotImplementedError

    def _check_group(self, group: dict[str, Any]) -> None:
        if group.get("prox") is not None and "prox" not in self._per_group:
            raise TypeError(f"{type(self).__name__} needs a smooth loss, and would ignore a prox. Use PAM.")
        for name in ("preconditioner", "callback"):
            if callable(group.get(name)):
                raise TypeError(f"A {name} serves the whole problem. Give it to the optimizer, and not to a group.")
        require_count(group["max_iter"], "max_iter")
        if group["tol"] is not None:
            require_nonnegative(group["tol"], "tol")
        if "lr" in group and not 0 < group["lr"] < math.inf:
            raise ValueError(f"lr must be positive and finite, not {group['lr']}.")
        for name in ("armijo", "shrink"):
            if name in group and not 0 < group[name] < 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {group[name]}.")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They change the problem, so every run starts afresh.

        An option that all groups share takes its present value, which a scheduler may have changed.
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"A parameter group must be a dict, not {type(param_group).__name__}.")
        given = set(param_group)
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
            if not self._is_being_built:
                param_group |= {name: self.param_groups[0][name] for name in self._shared() if name not in given}
            self._options()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        self.state.clear()

    def _shared(self) -> list[str]:
        """The options on which all groups must agree."""
        return [name for name in self.defaults if name in self.param_groups[0] and name not in self._per_group]

    def _options(self) -> dict[str, Any]:
        first = self.param_groups[0]
        for name in self._shared():
            if any(group.get(name) != first.get(name) for group in self.param_groups):
                raise ValueError(f"All parameter groups form one problem, so they must agree on {name!r}.")
        return first

    def _params(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _moving(self) -> list[Tensor]:
        return [parameter for parameter in self._params() if parameter.requires_grad]

    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor:  # type: ignore[override]
        """Run up to `max_iter` iterations. Returns what the closure gave before the first of them."""
        if closure is None:
            raise TypeError(f"{type(self).__name__}.step needs a closure that evaluates the problem.")
        require_one_kind(self._moving())
        precision = Precision()
        with as_under_no_grad():
            return precision.in_full(lambda: self._step(closure, precision))

    def _monitor(self, objective: ClosureObjective) -> Monitor:
        callback = self.callback
        if callback is None:
            return Monitor(objective.layout, objective.batch)

        def with_parameters_at_best(progress: Progress) -> object:
            points = progress.x if isinstance(progress.x, tuple) else (progress.x,)
            for parameter, point in zip(objective.params, points, strict=True):
                parameter.copy_(point)
            # The next step may go on.
            status = progress.status.masked_fill(progress.status == Status.MAX_ITER, Status.RUNNING)
            return objective.precision.restored(lambda: callback(dataclasses.replace(progress, status=status)))

        return Monitor(objective.layout, objective.batch, with_parameters_at_best)

    def _step(self, closure: Callable[[], Tensor], precision: Precision) -> Tensor:
        options = self._options()
        holder = self._params()[0]
        lr = require_nonnegative(float(options.get("lr", 1)), "lr")
        left = options["max_iter"]
        is_paused = lr == 0
        if is_paused:  # a scheduler's 0 takes no step, and must not leave a length of 0 for the next
            lr = 1
            left = 0
        old = self.state.get(holder, {})
        objective = self._objective(closure, self._moving(), precision, self._group, self.preconditioner)
        point = objective.start
        space = self._space(objective)
        try:
            solver = self._solver(space, objective, options | {"lr": lr})
            criterion = StoppingCriterion(solver, space, options["tol"], self._finds_roots)
            state, begun = resume_state(criterion, objective, point, old, lr / old.get("lr", lr))
            start = state["point"]
            state = Driver(solver, criterion, self._monitor(objective)).run(objective, state, begun, left)
            state["status"] = state["status"].masked_fill(state["status"] == Status.MAX_ITER, Status.RUNNING)
            point = start if is_paused else state["point"]
            self.state[holder] = {**state, "batch": tuple(objective.batch), "lr": lr, "format": STATE_FORMAT}
        finally:
            objective.write(point)  # never leave a rejected trial behind, even if the closure raised
            torch.clear_autocast_cache()
            for parameter in self._params():
                parameter.grad = None
        return self._group.mean(objective.first.detach())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of the state. Unlike the base class, cast nothing to the first parameter's dtype."""
        # As the last hook before and the first after, these leave the caller's own hooks to work as usual.
        with (
            self.register_load_state_dict_pre_hook(seal_state),
            self.register_load_state_dict_post_hook(unseal_state, prepend=True),
        ):
            super().load_state_dict(state_dict)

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
        residual = self._report("residual")
        if "unit" not in self.state[self._params()[0]]:  # as stored by a release that had none
            return residual
        return residual * self._report("unit")

    @property
    def iterations(self) -> Tensor:
        """How many iterations each problem has taken, rejected trials included."""
        return self._report("iterations")
