"""What a caller learns while a minimization runs, and how it can end one early."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchbiq._display import Result, brief, span
from torchbiq._progress import NEVER, Deadline
from torchbiq.optim.layout import Layout, Points
from torchbiq.optim.loop import Status, Trace
from torchbiq.optim.state import State


def describe_rows(status: Tensor, value: Tensor, residual: Tensor) -> list[str]:
    """What a result or a report of progress prints."""
    if status.ndim:
        finite = value[value.isfinite()]
        return Status.counts(status) + ([span("value", finite)] if len(finite) else [])
    return [Status(status).name, f"value={brief(value)}", f"residual={residual.item():.2g}"]  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False)
class Progress(Result):
    """What a callback is told after an iteration.

    Attributes:
        iteration: its number, from 1.
        value, residual, status: of each row. One that goes on is `RUNNING`.
        x: the best point so far: a tensor, or a tuple of them.
    """

    iteration: int
    value: Tensor
    residual: Tensor
    status: Tensor
    x: Points

    def _per_problem(self) -> Tensor:
        return self.value

    def _of_one(self) -> list[str]:
        return [f"iteration {self.iteration}", *describe_rows(self.status, self.value, self.residual)]

    _of_many = _of_one


Callback = Callable[[Progress], object]


def require_callable(function: object, name: str) -> None:
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function or None, not {type(function).__name__}.")


def _is_true(answer: object) -> bool:
    """Only a boolean counts: a callback may happen to return a number, as `file.write` does."""
    is_boolean = answer.dtype == torch.bool if isinstance(answer, Tensor) else isinstance(answer, bool | np.bool_)
    return is_boolean and bool(answer)


@dataclass
class Monitor:
    """Follows the rows of a `batch`. The states that it is shown name theirs, in the entry `row`.

    Attributes:
        finished: is told, now and then, how many more rows have stopped.
    """

    layout: Layout
    batch: Sequence[int]
    callback: Callback | None = None
    keeps_history: bool = False
    deadline: Deadline = NEVER
    finished: Callable[[int], object] | None = None

    _iteration: int = 0
    _stopped: int = 0
    _is_told_to_end: bool = False
    _latest: dict[str, Tensor] = field(default_factory=dict)
    _history: list[Tensor] = field(default_factory=list)

    @property
    def follows_each_iteration(self) -> bool:
        return self.callback is not None or self.keeps_history

    def has_ended(self) -> bool:
        return self._is_told_to_end or self.deadline.passed()

    def count_running(self, running: int) -> None:
        if self.finished is not None:
            stopped = math.prod(self.batch) - running
            self.finished(stopped - self._stopped)
            self._stopped = stopped

    def _note(self, state: State) -> None:
        entries = {
            "point": state["point"],
            "value": state["value"] * state["unit"],
            "residual": state["residual"] * state["unit"],
            "status": state["status"],
        }
        rows = state["row"].flatten()
        for key, own in entries.items():
            self._latest[key] = self._latest.get(key, own).index_copy(1, rows, own)
        if self.keeps_history:
            self._history.append(torch.cat([self._latest["value"], self._latest["residual"]]))

    def begin(self, state: State) -> None:
        """Take note of all rows, before the first iteration."""
        if self.follows_each_iteration:
            self._iteration = int(state["iterations"].max())
            self._note(state)

    def after_iteration(self, state: State) -> None:
        self._iteration += 1
        self._note(state)
        if self.callback is None:
            return
        value, residual, status = (self._latest[key].reshape(self.batch) for key in ("value", "residual", "status"))
        x = self.layout.points(self._latest["point"].clone(), self.batch)
        progress = Progress(self._iteration, value.clone(), residual.clone(), status.clone(), x)
        self._is_told_to_end = _is_true(self.callback(progress))

    def trace(self, like: Tensor) -> Trace:
        """The history. `like` stands in for that of an empty batch."""
        steps = torch.cat(self._history, -1) if self._history else like.new_zeros(2, 0, 1)
        return Trace(*steps.reshape(2, *self.batch, steps.shape[-1]))
