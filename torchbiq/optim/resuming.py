"""How an optimizer takes up its state again: from a checkpoint, and from one step to the next."""

import copy
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchbiq.geometry import Space, norm
from torchbiq.optim.history import History, Pair
from torchbiq.optim.loop import Status, is_running, rounding_noise
from torchbiq.optim.rows import RowObjective
from torchbiq.optim.starting import first_evaluation
from torchbiq.optim.state import State, tensors_of, where_state
from torchbiq.optim.stopping import StoppingCriterion

STATE_FORMAT = 2


@dataclass
class _Sealed:
    """A parameter's saved state, in a form that `Optimizer.load_state_dict` passes on as it is."""

    entries: dict[str, Any]


def seal_state(optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
    sealed = {}
    for index, saved in state_dict["state"].items():
        if not saved:  # reading `optimizer.state[p]` leaves an empty entry
            continue
        if saved.get("format") not in range(1, STATE_FORMAT + 1):
            raise ValueError(f"Cannot read optimizer state of format {saved.get('format')!r}.")
        sealed[index] = _Sealed(copy.deepcopy(saved))
    return state_dict | {"state": sealed}


def unseal_state(optimizer: torch.optim.Optimizer) -> None:
    for parameter, sealed in optimizer.state.items():
        saved = sealed.entries
        tensors = {key: item.to(parameter.device) for key, item in saved.items() if isinstance(item, Tensor)}
        optimizer.state[parameter] = saved | tensors | {"batch": tuple(saved["batch"])}


def _from_format_1(saved: dict[str, Any], space: Space) -> dict[str, Any]:
    """L-BFGS kept its pairs in order, the newest first."""
    if "moves" not in saved:
        return saved
    moves, changes = (saved[key].new_zeros(saved[key].shape) for key in ("moves", "changes"))
    size = moves.shape[2]
    history = History(moves, changes, changes, inverse=moves.new_zeros(*moves.shape[:3], size))
    first_slot = torch.zeros_like(saved["iterations"])
    for slot, age in enumerate(reversed(range(size))):
        vectors = [saved[key][:, :, age] for key in ("moves", "changes")]
        covectors = [space.apply_metric(saved["point"], vector) for vector in vectors]
        history.store(first_slot + slot, Pair(*vectors, *covectors))
    return saved | {"moves": moves, "changes": changes, "inverse": history.inverse, "slot": first_slot}


def _loaded_state(saved: dict[str, Any], fresh: State, lr_ratio: float) -> State:
    """The `saved` state, with the precision and the device of a `fresh` one."""
    # An entry that a stored state lacks is as at the beginning of a run. A solver may write into its matrices.
    old = {key: saved.get(key, new).to(new, copy=new.ndim == 4) for key, new in tensors_of(fresh).items()}
    if "length" in old and lr_ratio != 1:
        old["length"] = old["length"] * lr_ratio
    return cast(State, old)


def _has_changed(now: State, old: State) -> Tensor:
    """Whether each run's point or loss is another than where it stopped. NaN counts as a change."""
    has_moved = (now["point"] != old["point"]).any(-1, keepdim=True)
    to_present_unit = old["unit"] / now["unit"]
    value_drift = (now["value"] - old["value"] * to_present_unit).abs()
    gradient_drift = norm(now["euclidean"] - old["euclidean"] * to_present_unit)
    return has_moved | ~(value_drift + gradient_drift <= rounding_noise(now))


def resume_state(
    criterion: StoppingCriterion, objective: RowObjective, start: Tensor, saved: dict[str, Any], lr_ratio: float
) -> tuple[State, Tensor]:
    """The state to go on from, and the runs that begin: new ones, and those whose point or loss has changed."""
    solver = criterion.solver
    point, value, euclidean = first_evaluation(criterion.space, objective, start, criterion.finds_roots)
    if saved and saved["point"].shape != point.shape:
        saved = {}
    old_unit = saved.get("unit", torch.ones_like(value)).to(value)
    now = criterion.state_in_unit(point, value, euclidean, old_unit)
    objective = criterion.in_unit(objective, now)
    now["iterations"] = saved.get("iterations", torch.zeros_like(value, dtype=torch.long)).to(point.device)
    if "size" in saved:
        now["size"] = saved["size"].to(point)
    memory = solver.begin(objective, now)
    now |= criterion.begin(now | memory)
    fresh = now | memory
    fits = all(saved.get(key, tensor).shape == tensor.shape for key, tensor in tensors_of(fresh).items())
    if not saved or not fits:
        return fresh, torch.ones_like(value, dtype=torch.bool)

    if saved["format"] == 1:
        saved = _from_format_1(saved, criterion.space)
    old = _loaded_state(saved, fresh, lr_ratio) | {"unit": old_unit}
    changed = _has_changed(now, old)
    if criterion.tol is not None:
        changed |= old["tolerance"] != now["tolerance"]
    elif "unit" not in saved:  # an older, less careful test may have stopped it
        changed |= ~is_running(old)
    changed |= now["unit"] != old_unit
    if (is_outdated := solver.is_outdated(old)) is not None:
        changed |= is_outdated
    if not changed.any():
        return old, changed

    resumed = old | now
    resumed |= solver.resume(objective, resumed)
    has_no_memory = (old["status"] == Status.NON_FINITE) | (now["unit"] != old_unit)
    return where_state(changed, where_state(has_no_memory, fresh, resumed), old), changed
