"""The loop of every optimizer. The rows `(1, S, d)` iterate until they stop; the criterion then ends or revives each.

A row's path does not depend on the others. It has its own count of iterations, and loses none while it waits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbiq.optim.array_ops import as_array, as_tensor, free_count, suits_numpy
from torchbiq.optim.loop import Solver, Status, is_running, with_status
from torchbiq.optim.monitor import Monitor
from torchbiq.optim.rows import RowObjective
from torchbiq.optim.state import State, map_state, tensors_of
from torchbiq.optim.stopping import StoppingCriterion

_WATCH_EVERY = 8  # iterations between two tests for a stall
# Off the CPU, reading the statuses waits for the device. A revived row seldom needs more than a few iterations.
_WAIT_EVERY = 5
_EARLY_WAITS = 3
_COMPACT_BELOW = 0.75  # of the rows: leaving the others out costs a part of an iteration
# The coordinates that must drop out to pay for that. A device takes as long to launch a small operation as a large one.
_FEWEST_DROPPED_ON_CPU = 2**10
_FEWEST_DROPPED_ON_DEVICE = 2**18


@dataclass
class _Round:
    """The iterations between two reviews."""

    spare: int  # how many every row is allowed
    is_revival: bool
    done: int = 0

    def must_watch(self) -> bool:
        """After the first iteration too, if there may be no other chance."""
        if self.done == 0:
            return self.is_revival or self.spare <= _WATCH_EVERY
        return self.done % _WATCH_EVERY == 0

    def may_wait(self) -> bool:
        is_early = self.is_revival and self.done <= _EARLY_WAITS
        return is_early or self.done % _WAIT_EVERY == 0 or self.done == self.spare


def _within_budget(state: State) -> State:
    return with_status(state, state["iterations"] >= state["last_iteration"], Status.MAX_ITER)


def _awaits_review(state: State) -> Tensor:
    return state["is_unreviewed"] & ((state["status"] == Status.CONVERGED) | (state["status"] == Status.STALLED))


@dataclass
class Driver:
    """Runs a solver under a stopping criterion."""

    solver: Solver
    criterion: StoppingCriterion
    monitor: Monitor

    def run(self, objective: RowObjective, state: State, begun: Tensor, max_iter: int) -> State:
        """Give each row up to `max_iter` iterations. One that needs more, or that the monitor ends, is MAX_ITER.

        Rows that have just `begun` are reviewed even if they have stopped at once.
        """
        if not begun.numel():
            return state
        own: State = {"last_iteration": state["iterations"] + max_iter, "is_unreviewed": begun}
        if self.monitor.follows_each_iteration:
            own["row"] = torch.arange(begun.numel(), device=begun.device).view_as(begun)
        state = state | own
        is_revival = False
        while True:
            state = _within_budget(state)
            running = is_running(state)
            stopped = _awaits_review(state)
            left = (state["last_iteration"] - state["iterations"]).masked_fill(~running, max_iter)
            to_review, count, spare = torch.stack([stopped.sum(), running.sum(), left.min()]).tolist()
            if to_review:
                state = self._review(objective, state, stopped, to_review)
                continue
            if not is_revival:
                self.monitor.begin(state)
            if not count or self.monitor.has_ended():
                break
            state = self._until_stopped(objective, state | {"is_unreviewed": running}, count, _Round(spare, is_revival))
            is_revival = True
        state = with_status(state, running if count else None, Status.MAX_ITER)
        return cast(State, {key: tensor for key, tensor in state.items() if key not in own})

    def _most_to_compact(self, objective: RowObjective, point: Tensor) -> int:
        """The number of rows down to which it is not worth leaving the others out."""
        _, rows, width = point.shape
        if not self.criterion.space.is_alike_in_all_rows:
            return 0
        if objective.skips_other_rows:  # a row's loss may cost any amount
            return int(_COMPACT_BELOW * rows)
        fewest_dropped = _FEWEST_DROPPED_ON_CPU if point.is_cpu else _FEWEST_DROPPED_ON_DEVICE
        return max(0, min(int(_COMPACT_BELOW * rows), rows - fewest_dropped // max(width, 1)))

    def _on_rows(
        self,
        work: Callable[[RowObjective, State, Tensor], State],
        objective: RowObjective,
        state: State,
        rows: Tensor,
        count: int,
    ) -> State:
        """Do `work` that concerns `count` of the `rows`, on them alone if that pays."""
        if count > self._most_to_compact(objective, state["point"]):
            return work(objective, state, rows)
        places = rows.flatten().nonzero()[:, 0]
        some = map_state(lambda tensor: tensor.index_select(1, places), state)
        some = work(objective.of_rows(places, state["point"]), some, rows.index_select(1, places))
        new = tensors_of(some)
        return cast(State, {key: tensor.index_copy(1, places, new[key]) for key, tensor in tensors_of(state).items()})

    def _review(self, objective: RowObjective, state: State, stopped: Tensor, count: int) -> State:
        state = self._on_rows(self.criterion.review, objective, state, stopped, count)
        return state | {"is_unreviewed": is_running(state)}

    def _until_stopped(self, objective: RowObjective, state: State, count: int, now: _Round) -> State:
        """Iterate the `count` running rows to their ends, on fewer and fewer rows."""
        if not count:
            return state

        def work(objective: RowObjective, state: State, rows: Tensor) -> State:
            state, left = self._iterate(objective, state, self._most_to_compact(objective, state["point"]), now)
            return self._until_stopped(objective, state, left, now)

        return self._on_rows(work, objective, state, is_running(state), count)

    def _iterate(self, objective: RowObjective, state: State, few: int, now: _Round) -> tuple[State, int]:
        """Iterate until no more than a `few` rows run. Returns their number too, or 0 if the monitor has ended them."""
        in_kind = as_array if self.solver.takes_arrays and suits_numpy(state["point"]) else as_tensor
        in_unit = self.criterion.in_unit(objective, state)
        state = map_state(in_kind, state)
        count = None
        with np.errstate(all="ignore"):
            while count is None or count > few:
                state = state | self.solver.step(in_unit, state)
                if now.must_watch():
                    state = with_status(state, self.solver.is_stuck(state), Status.STALLED)
                    state = self.criterion.watch(state)
                now.done += 1
                if self.monitor.follows_each_iteration:
                    state = self._reported(objective, map_state(as_tensor, state))
                    in_unit = self.criterion.in_unit(objective, state)
                    state = map_state(in_kind, state)
                elif now.done >= now.spare:
                    state = _within_budget(state)
                count = 0 if self.monitor.has_ended() else _running_count(state, now.may_wait())
                if count is not None:
                    self.monitor.count_running(count)
        return map_state(as_tensor, state), count

    def _reported(self, objective: RowObjective, state: State) -> State:
        """Review the rows that have just stopped, so that the monitor is told no status that may change."""
        stopped = _awaits_review(state)
        if count := int(stopped.sum()):
            state = self._review(objective, state, stopped, count)
        state = _within_budget(state)
        self.monitor.after_iteration(state)
        return state


def _running_count(state: State, may_wait: bool) -> int | None:
    status = state["status"]
    if may_wait or not isinstance(status, Tensor) or status.is_cpu:
        running = is_running(state)
        count = free_count(running)
        return int(running.sum()) if count is None else count
    return None
