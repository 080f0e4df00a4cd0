"""The loop that the searches run their solvers in, over `P` problems with `S` starts each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, cast

import torch
from torch import Tensor

from torchbiq._display import Code
from torchbiq._progress import NEVER, Deadline
from torchbiq._torch_compat import maybe_compiled
from torchbiq._tuning import tuning
from torchbiq.optim.array_ops import is_never, norm, where
from torchbiq.optim.state import S, State, map_state, tensors_of, updated

#: The part of the state that every solver has and that survives `minimize`.
OUTCOME = ("point", "value", "residual", "status", "iterations")

# Moving runs out copies the whole state, so it waits until that saves a fifth of the work, on more than a few runs.
_COMPACT_BELOW = 0.8
_FEWEST_TO_COMPACT = 8


class Status(Code):
    """Why a run ended. Results hold these as integer tensors: `pair.status == Status.CONVERGED`."""

    CONVERGED = 0  #: the residual is within the tolerance
    MAX_ITER = 1  #: the iterations or the time ran out first
    STALLED = 2  #: no step improves the point, yet the residual is above the tolerance
    NON_FINITE = 3  #: the function or its gradient is NaN or infinite at the start, or the value overflows
    RUNNING = 4  #: an optimizer's next `step` will go on


_RUNNING = int(Status.RUNNING)


@dataclass(frozen=True)
class Trace:
    """The `value` and `residual` of every run before and after each iteration, along the last axis.

    A run that has stopped repeats its last entry.
    """

    value: Tensor
    residual: Tensor


class Objective(Protocol):
    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The value `(P, S, 1)` and the Euclidean gradient `(P, S, d)`."""


class SearchObjective(Objective, Protocol):
    def select(self, problems: Tensor) -> Self:
        """The objective of some of the problems."""


@dataclass(frozen=True)
class LoopOptions:
    """How `minimize` runs.

    Attributes:
        candidates: if not 0, the run only picks this many starts of each problem for a later polish. It gives
            up, with status MAX_ITER, on those clearly beaten, and on all once no other could join them.
        trace: receives the value and residual of every run, `(P, S, 2)`, at the start and after each iteration.
        finished: is told, now and then, how many more runs have ended.
    """

    max_iter: int
    candidates: int = 0
    trace: list[Tensor] | None = None
    deadline: Deadline = NEVER
    compile: bool = False
    finished: Callable[[int], object] | None = None


class Solver(ABC):
    """An algorithm, as functions of its state. Each run moves alone and a finished one is frozen.

    `step` and `resume` take the solver's own kind of `State`. `step` may write into the matrices that it holds.
    """

    check_every = 5  # iterations between two looks at the statuses, each a host synchronisation
    takes_arrays = False  # whether `step` and `is_stuck` are written in `array_ops`, and so serve NumPy too
    is_smooth = True  # false if it adds a penalty to the objective, which is in the caller's unit and may have kinks

    @abstractmethod
    def begin(self, objective: Objective, state: State) -> State:
        """Add the solver's own entries to a state that was just evaluated."""

    @abstractmethod
    def step(self, objective: Objective, state: Any) -> State:
        """One iteration. Returns the entries that change."""

    @abstractmethod
    def tangent(self, point: Tensor, gradient: Tensor) -> Tensor:
        """The vector that vanishes at a solution."""

    def is_stuck(self, state: Any) -> Tensor | None:
        """The runs that cannot move any more, unless `step` stops them itself. It is asked at each look."""
        return None

    def is_outdated(self, state: Any) -> Tensor | None:
        """The runs of a stored state whose problem has changed in a way that the objective does not show."""
        return None

    def below_saddles(self, objective: Objective, state: Any, runs: Tensor) -> tuple[State, Tensor] | None:
        """A second-order method's lower points beside those of the stationary `runs` that have one, and which do."""
        return None

    def resume(self, objective: Objective, state: Any) -> State:
        """The entries to replace when the objective or the point changed under a running solver."""
        return self.begin(objective, state)

    def evaluate(self, objective: Objective, point: Tensor) -> State:
        return self.state_at(point, *objective(point))

    def state_at(self, point: Tensor, value: Tensor, euclidean: Tensor) -> State:
        gradient = self.tangent(point, euclidean)
        return {
            "point": point,
            "value": value,
            "euclidean": euclidean,
            "gradient": gradient,
            "residual": norm(gradient),
        }

    def init(self, objective: Objective, point: Tensor, tolerance: Tensor | float, magnitude: float = 0) -> State:
        """The state at `point`. `magnitude` is the least size of the terms that make up a value."""
        state = self.evaluate(objective, point)
        value = state["value"]
        state["tolerance"] = torch.zeros_like(value).add_(tolerance)
        state["iterations"] = torch.zeros_like(value, dtype=torch.long)
        state["status"] = initial_status(state)
        state["noise"] = rounding_noise(state, magnitude)
        return state | self.begin(objective, state)


def relative_tolerance(tolerance: Tensor, rtol: Tensor | float, size: Tensor, noise: Tensor | float) -> Tensor:
    """`tolerance`, tightened to `rtol` times the value's `size` as far as rounding allows, unless that size is 0."""
    relative = (rtol * size).clamp(min=tuning.LEAST_RESIDUAL_NOISES * noise)
    is_zero = size <= tuning.ZERO_NOISES * noise
    return torch.where(is_zero, tolerance, relative.minimum(tolerance))


def stopping_residual(state: State, now: State) -> Tensor:
    """The residual at which each run has converged, with the value that it has `now`.

    It is the state's `tolerance`. With an entry `floor` it is no less than that fraction of the value. With entries
    `rtol` and `offset` it is no more than that fraction of `value + offset`.
    """
    if "floor" in state:
        return state["tolerance"].maximum(state["floor"] * now["value"].abs())
    if "rtol" in state:
        size = (now["value"] + state["offset"]).abs()
        return relative_tolerance(state["tolerance"], state["rtol"], size, state["noise"])
    return state["tolerance"]


def initial_status(state: State) -> Tensor:
    converged = state["residual"] <= stopping_residual(state, state)
    status = torch.where(converged, int(Status.CONVERGED), int(Status.RUNNING))
    return status.masked_fill(~(state["value"] + state["residual"]).isfinite(), Status.NON_FINITE)


def rounding_noise(state: State, magnitude: float = 0) -> Tensor:
    """The difference below which two values cannot be told apart."""
    size = state["value"].abs() + torch.linalg.vector_norm(state["euclidean"], dim=-1, keepdim=True)
    return tuning.NOISE_ROUNDINGS * torch.finfo(size.dtype).eps * size.clamp_min(magnitude)


def is_running(state: State) -> Tensor:
    return state["status"] == _RUNNING


def with_status(state: S, runs: Tensor | None, status: Status) -> S:
    """`state`, in which those of the `runs` that are running have stopped."""
    if runs is None or is_never(runs):
        return state
    return updated(state, {"status": where(runs & is_running(state), int(status), state["status"])})


def update_status(state: State, changes: S, running: Tensor, stalled: Tensor | None = None) -> S:
    """Count the iteration, and stop the runs that converged or stalled."""
    status = state["status"]
    if stalled is not None:
        status = where(running & stalled, int(Status.STALLED), status)
    is_within = changes["residual"] <= stopping_residual(state, changes)
    if not is_never(is_within):
        status = where(running & is_within, int(Status.CONVERGED), status)
    return updated(changes, {"status": status, "iterations": state["iterations"] + running})


def _advance(solver: Solver, objective: Objective, state: State) -> State:
    return state | solver.step(objective, state)


def iterate(
    solver: Solver,
    objective: SearchObjective,
    state: State,
    count: int,
    review: Callable[[SearchObjective, State], tuple[SearchObjective, State] | None],
    observe: Callable[[State], None] | None = None,
    compile: bool = False,
) -> State:
    """Take up to `count` steps. Every few, `review` may shrink the work, or end it by returning None."""
    for done in range(count):
        if done % solver.check_every == 0:
            state = with_status(state, solver.is_stuck(state), Status.STALLED)
            reviewed = review(objective, state)
            if reviewed is None:
                break
            objective, state = reviewed
        # A handful of runs is not worth compiling again for.
        advance = maybe_compiled(_advance, compile and state["value"].shape[1] > 1)
        state = advance(solver, objective, state)
        if observe is not None:
            observe(state)
    return state


class ActiveSet:
    """Moves finished runs out of the working state, so that they cost nothing more."""

    def __init__(self, state: State, control: LoopOptions) -> None:
        self.shape = state["value"].shape[:2]
        self.outcome = {key: tensors_of(state)[key].flatten(0, 1).clone() for key in OUTCOME}
        self.places = torch.arange(self.shape.numel(), device=state["value"].device).view(self.shape)
        self.control = control
        self.unfinished = self.shape.numel()

    def store(self, state: State) -> State:
        for key, outcome in self.outcome.items():
            outcome.index_copy_(0, self.places.flatten(), tensors_of(state)[key].flatten(0, 1))
        return cast(State, {key: outcome.unflatten(0, self.shape) for key, outcome in self.outcome.items()})

    def _given_up(self, state: State) -> Tensor:
        """The runs that are beaten, and all those of a problem whose candidates no other run could join."""
        values = self.store(state)["value"]
        leaders = values.topk(min(self.control.candidates, self.shape[1]), 1, largest=False).values
        leaders = leaders[self.places[:, 0] // self.shape[1]]
        # Were the function convex, a run could gain at most its gradient times the way left to go.
        beaten = state["value"] - tuning.WAY_LEFT * state["residual"] > leaders[:, :1]
        challenging = is_running(state) & ~beaten & (state["value"] > leaders[:, -1:])
        return is_running(state) & (beaten | ~challenging.any(1, keepdim=True))

    def review(self, objective: SearchObjective, state: State) -> tuple[SearchObjective, State] | None:
        if self.control.candidates:
            state = state | {"status": state["status"].masked_fill(self._given_up(state), Status.MAX_ITER)}
        running = is_running(state)[..., 0]
        counts = running.sum(1)
        rows, columns, unfinished = torch.stack([(counts > 0).sum(), counts.max(), counts.sum()]).tolist()
        if self.control.finished is not None:
            self.control.finished(self.unfinished - unfinished)
        self.unfinished = unfinished
        self.control.deadline.report(f"{unfinished:,} of {self.shape.numel():,} runs left")
        if rows == 0 or self.control.deadline.passed():
            return None
        if rows * columns <= _COMPACT_BELOW * running.numel() and running.numel() > _FEWEST_TO_COMPACT:
            self.store(state)
            problems = (counts == 0).argsort(stable=True)[:rows]
            starts = (~running[problems]).argsort(dim=1, stable=True)[:, :columns]
            state = map_state(lambda tensor: tensor[problems[:, None], starts], state)
            self.places = self.places[problems[:, None], starts]
            if rows < len(counts):
                objective = objective.select(problems)
        return objective, state


def minimize(solver: Solver, objective: SearchObjective, state: State, control: LoopOptions) -> State:
    """Run every start until it stops, and return the `OUTCOME` of each."""
    active = ActiveSet(state, control)

    def record(state: State) -> None:
        if control.trace is not None:
            outcome = active.store(state)
            control.trace.append(torch.cat([outcome["value"], outcome["residual"]], -1))

    record(state)
    if state["value"].numel():
        state = iterate(solver, objective, state, control.max_iter, active.review, record, control.compile)
    outcome = active.store(state)
    return outcome | {"status": outcome["status"].masked_fill(is_running(outcome), Status.MAX_ITER)}
