"""When an optimizer's problem has ended, judged where it stands and not where it began.

A run stops when its residual is within the tolerance, or when it has gone its patience without lowering its value or
halving its residual. It is then reviewed. The curvature at its last point sets the default tolerance, a little above
the gradient that rounding leaves at a minimum. A run that has stalled above its tolerance begins again, and is STALLED
if that does not halve its residual. One that is within the default is probed for a lower point that its gradient
hides, and is CONVERGED if there is none. A second-order method also goes on from a saddle.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._tuning import tuning
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import Array, dot, eps_of, norm
from torchbiq.optim.loop import Objective, Solver, Status, initial_status, with_status
from torchbiq.optim.probe import Probe
from torchbiq.optim.rows import RowObjective
from torchbiq.optim.state import State, tensors_of, where_state
from torchbiq.optim.units import InUnit, fitting_unit

# Powers of the precision's epsilon. Each lies a little below the power at which rounding takes over.
_STEP_POWER = 2 / 3  # of the step that measures the curvature, over the length of the point
_GRADIENT_POWER = 5 / 6  # a gradient, or a point, is itself rounded at the power 1
_VALUE_POWER = 2 / 3  # a line search on the value alone would end at the power 1/2, but this one uses slopes too
_ROOT_POWER = 2 / 3
_CREEP_POWER = 1 / 2  # of a gain, over the value
_GUESSED_NOISE_POWER = 1 / 3  # over the value, at most: one that is near 0 by chance makes the guess far too steep

_TIGHTENING = 1 / 32  # of a tolerance that a probe has shown too loose; iterations cost less than probes
_PROGRESS = 0.5  # of the residual; at the level of rounding, chance seldom lowers it this far
_PATIENCE = 20  # iterations
# Where a sound gradient can only creep, the residual alone shows progress, and may take long to halve.
_LONG_PATIENCE = {torch.float32: 100, torch.float64: 2000}
_PROMISE_MARGIN = 4  # the residual of conjugate gradients is erratic
_CLIMB_NOISES = 4  # a value that has risen this far has been led by a wrong gradient


def value_noise(state: State) -> Array:
    """What rounding the value, and each coordinate of the point, does to the value."""
    terms = abs(state["value"]) + dot(abs(state["euclidean"]), abs(state["point"]))
    return tuning.NOISE_ROUNDINGS * eps_of(terms) * terms


def _least_gain(state: State) -> Array:
    """A run that gains less only creeps."""
    return value_noise(state) + eps_of(state["value"]) ** _CREEP_POWER * abs(state["value"])


class _Scales(NamedTuple):
    extent: Tensor  # of the point, in the coordinates that the gradient would move
    length: Tensor  # the same, but no less than the run's `size`
    metric: Tensor  # the length of the gradient in the space's metric, over that in its coordinates


def _scales_of(state: State) -> _Scales:
    # A gradient of 0 has no direction, so each quotient by its norm has a fallback.
    gradient_norm = norm(state["gradient"])
    extent = dot(state["point"].abs(), state["gradient"].abs()) / gradient_norm
    extent = extent.nan_to_num(0, 0)
    metric = (state["residual"] / gradient_norm).nan_to_num(1, 1, 1)
    return _Scales(extent, extent.maximum(state["size"]), metric)


def _length_of(state: State) -> Array:
    """That of a line search's next trial, if the solver has one."""
    return abs(tensors_of(state).get("length", state["residual"]))


def _idle(state: State) -> Array:
    return state["iterations"] - state["progress_iteration"]


def _has_climbed(state: State) -> Array:
    return state["value"] > state["progress_value"] + _CLIMB_NOISES * (state["noise"] + value_noise(state))


def _progress_at(state: State) -> State:
    return {
        "progress_value": state["value"],
        "progress_residual": state["residual"],
        "progress_length": _length_of(state),
        "progress_iteration": state["iterations"],
    }


@dataclass
class StoppingCriterion:
    """Sets the unit and the tolerance of runs that begin, watches them, and reviews those that stop.

    Attributes:
        tol: the caller's, if there is one. It and the objectives are in the caller's unit, and a state in its own.
        finds_roots: whether the gradient is an equation's residual.
    """

    solver: Solver
    space: Space
    tol: float | None
    finds_roots: bool = False
    has_units: bool = False

    @property
    def _is_smooth_minimum(self) -> bool:
        """Only such a problem may change its unit, or be probed."""
        return self.solver.is_smooth and not self.finds_roots

    def in_unit(self, objective: RowObjective, state: State) -> RowObjective:
        return InUnit(objective, state["unit"]) if self.has_units else objective

    def state_in_unit(self, point: Tensor, value: Tensor, euclidean: Tensor, unit: Tensor) -> State:
        """The entries of a point where the objective has this value and gradient, in `unit` if that suits them."""
        fitting = fitting_unit(value, euclidean, unit) if self._is_smooth_minimum else None
        if fitting is None:
            return self.solver.state_at(point, value, euclidean) | {"unit": torch.ones_like(unit)}
        self.has_units = True
        return self.solver.state_at(point, value / fitting, euclidean / fitting) | {"unit": fitting}

    def _curvature(self, objective: Objective, state: State) -> Tensor:
        """Over a short step down the gradient."""
        scales = _scales_of(state)
        point = state["point"]
        gradient = state["gradient"]
        distance = eps_of(point) ** _STEP_POWER * scales.length
        step = (gradient * (-distance / norm(gradient))).nan_to_num(0, 0, 0)
        nearby = self.space.retract(point, step)
        _, euclidean = objective(nearby)
        smooth_part = gradient if self.solver.is_smooth else self.solver.tangent(point, state["euclidean"])
        change = self.solver.tangent(nearby, euclidean) - smooth_part
        change_norm = dot(change, self.space.apply_metric(point, change)).abs().sqrt()
        return (change_norm / (scales.metric * distance)).nan_to_num(0, 0)

    def _guessed_curvature(self, state: State, scales: _Scales) -> Tensor:
        """That of a parabola whose least value is 0, or of one as wide as the point, if that is more."""
        value = state["value"].abs()
        if self.finds_roots:
            return torch.ones_like(value)  # as its method assumes
        curvature = (state["residual"] ** 2 / value).fmax(value / (scales.length * scales.metric) ** 2)
        return curvature.nan_to_num(0, 0)

    def _rounding_level(self, state: State, scales: _Scales, curvature: Tensor) -> Tensor:
        """A little more than the residual that rounding the point and the value leaves at a minimum."""
        eps = eps_of(curvature)
        if self.finds_roots:
            return eps**_ROOT_POWER * curvature * scales.length
        of_point = curvature * scales.length * scales.metric + norm(state["euclidean"]) / scales.metric
        of_value = curvature.sqrt() * state["value"].abs().sqrt()
        return eps**_GRADIENT_POWER * of_point + eps**_VALUE_POWER * of_value

    def _judged(self, state: State, curvature: Tensor | None = None) -> State:
        """The tolerance, the noise and the status of each run. A guess at the curvature saves an evaluation."""
        noise = value_noise(state)
        if self.tol is not None:
            tolerance = torch.full_like(noise, self.tol) / state["unit"]
        else:
            scales = _scales_of(state)
            most_of_terms = None
            if curvature is None:
                curvature = self._guessed_curvature(state, scales)
                most_of_terms = eps_of(noise) ** _GUESSED_NOISE_POWER * state["value"].abs()
            tolerance = self._rounding_level(state, scales, curvature)
            if not self.finds_roots:  # a small value may be a difference of large terms
                of_terms = eps_of(noise) * curvature * (scales.extent * scales.metric) ** 2
                noise = noise + (of_terms if most_of_terms is None else of_terms.minimum(most_of_terms))
        entries: State = {"tolerance": tolerance, "noise": noise}
        return entries | {"status": initial_status(state | entries)}

    def begin(self, state: State) -> State:
        """The entries with which runs begin."""
        size = norm(state["point"]).clamp(max=1)
        entries: State = {
            "size": state.get("size", size.masked_fill(size == 0, 1)),
            "first_value": state["value"] * state["unit"],
            "reviewed": state["value"],
            "stalled_at": torch.full_like(size, torch.inf),
            "patience": torch.full_like(state["iterations"], _PATIENCE),
        }
        return entries | _progress_at(state) | self._judged(state | entries)

    def watch(self, state: State) -> State:
        """Stop the runs that have gone their patience without progress."""
        is_lower = state["value"] < state["progress_value"] - _least_gain(state)
        is_nearer = state["residual"] < _PROGRESS * state["progress_residual"]
        has_stood = state["residual"] == state["progress_residual"]
        is_backtracking = has_stood & (_length_of(state) < state["progress_length"])
        state = state | where_state(is_lower | is_nearer | is_backtracking, _progress_at(state), state)
        return with_status(state, (_idle(state) > state["patience"]) | _has_climbed(state), Status.STALLED)

    def _refit_unit(self, state: State, rows: Tensor) -> tuple[State, Tensor]:
        """Give a new unit to those `rows` whose gradient has outgrown theirs, or fallen far below it."""
        if not self._is_smooth_minimum:
            return state, torch.zeros_like(rows)
        unit = state["unit"]
        entries = self.state_in_unit(state["point"], state["value"] * unit, state["euclidean"] * unit, unit)
        changes = rows & (entries["unit"] != unit)
        entries["reviewed"] = state["reviewed"] * unit / entries["unit"]
        entries["stalled_at"] = state["stalled_at"] * unit / entries["unit"]
        return state | where_state(changes, entries, state), changes

    def _patience(self, state: State, curvature: Tensor) -> Tensor:
        """More for a gradient that is above rounding, and promises no more for a step than the last ones gained."""
        is_above_rounding = state["residual"] > self._rounding_level(state, _scales_of(state), curvature)
        gain = state["progress_value"] - state["value"] + value_noise(state)
        is_borne_out = state["residual"] ** 2 < _PROMISE_MARGIN * curvature * gain
        has_risen = state["value"] > state["reviewed"] + state["noise"] + value_noise(state)
        long = _LONG_PATIENCE[curvature.dtype] + state["iterations"] // 2
        return torch.where(is_above_rounding & is_borne_out & ~has_risen, long, _PATIENCE)

    def _probed(self, objective: Objective, state: State, ended: Tensor, curvature: Tensor) -> tuple[State, Tensor]:
        """Move those of the `ended` runs that have a lower point nearby to it. Returns which they are too."""
        scales = _scales_of(state)
        stiffness = curvature * (scales.length * scales.metric) ** 2
        found = Probe(self.solver, self.space, objective, state, stiffness).examine(ended)
        state = state | {"status": state["status"].masked_fill(found.is_short_of_minimum, Status.STALLED)}
        if_lower: State = {
            "status": torch.full_like(state["status"], Status.RUNNING),
            "tolerance": _TIGHTENING * state["tolerance"],
            "reviewed": found.lower["value"],
        }
        return state | found.lower | where_state(found.has_lower, if_lower, state), found.has_lower

    def _judged_again(
        self, objective: Objective, state: State, stopped: Tensor, has_new_unit: Tensor
    ) -> tuple[State, Tensor]:
        """With the curvature where they stand. Returns too which of the `stopped` runs must begin again."""
        has_stalled = stopped & (state["status"] == Status.STALLED)
        if self.tol is not None and not (has_stalled | has_new_unit).any():
            return state, has_stalled
        curvature = self._curvature(objective, state)
        entries = self._judged(state, curvature)
        entries["patience"] = self._patience(state, curvature)

        is_short = stopped & (entries["status"] == Status.RUNNING)
        was_hasty = is_short & (_idle(state) > state["patience"]) & (_idle(state) <= entries["patience"])
        has_gained = state["residual"] < _PROGRESS * state["stalled_at"]
        restarts = is_short & ~was_hasty & has_stalled & has_gained  # what it remembers may have led it to stall
        entries["stalled_at"] = torch.where(restarts, state["residual"], state["stalled_at"])
        restarts |= is_short & has_new_unit
        goes_on = (is_short & ~has_stalled) | was_hasty | restarts
        entries["status"] = entries["status"].masked_fill(is_short & ~goes_on, Status.STALLED)
        entries["reviewed"] = state["value"].minimum(state["reviewed"])
        state = state | where_state(stopped, entries, state)

        if self.tol is None and self._is_smooth_minimum:
            state, has_moved = self._probed(objective, state, stopped & ~is_short, curvature)
            restarts |= has_moved
        return state, restarts

    def review(self, objective: RowObjective, state: State, stopped: Tensor) -> State:
        """End each of the `stopped` runs, or let it go on."""
        state, has_new_unit = self._refit_unit(state, stopped)
        objective = self.in_unit(objective, state)
        state, restarts = self._judged_again(objective, state, stopped, has_new_unit)

        found = self.solver.below_saddles(objective, state, stopped & (state["status"] == Status.CONVERGED))
        if found is not None:
            lower, was_saddle = found
            lower |= self._judged(state | lower) | {"reviewed": lower["value"]}
            lower["status"] = torch.full_like(state["status"], Status.RUNNING)
            state = state | where_state(was_saddle, lower, state)
            restarts = restarts | was_saddle
        if not restarts.any():
            return state
        memory = self.solver.begin(objective, state)
        return state | where_state(restarts, memory | _progress_at(state | memory), state)
