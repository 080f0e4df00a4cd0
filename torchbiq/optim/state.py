"""What a solver knows of its runs: a dict of tensors that all lead with `(P, S)`, for P problems with S starts each.

A number for each run is `(P, S, 1)`, and a vector `(P, S, d)`. Each solver extends `State` with its own
entries. The optimizers store their states, so the keys are a released format.
"""

from collections.abc import Callable
from typing import TypedDict, TypeVar, cast

from torch import Tensor

from torchbiq.optim.array_ops import free_count, where


class State(TypedDict, total=False):
    """The entries that all solvers share. A step passes on only those that it changes, so each may be absent."""

    # Of the point.
    point: Tensor
    value: Tensor
    euclidean: Tensor  # the objective's gradient
    gradient: Tensor  # the Riemannian one, which vanishes at a solution
    covector: Tensor  # that with the metric applied; absent if the metric is Euclidean
    residual: Tensor  # its length

    # Of the run.
    status: Tensor
    iterations: Tensor
    noise: Tensor  # the difference below which two values cannot be told apart
    tolerance: Tensor  # the residual at which it has converged

    # A search may give one of these two rules. See `loop.stopping_residual`.
    floor: Tensor  # loosens the tolerance to this fraction of the value
    rtol: Tensor  # tightens it to this fraction of `value + offset`
    offset: Tensor

    # An optimizer's `StoppingCriterion` has these.
    unit: Tensor  # of the loss, which all other entries are in; see `units`
    size: Tensor  # the least length that the point is taken to have
    stalled_at: Tensor  # the residual at which it last began again
    first_value: Tensor  # in the caller's unit
    reviewed: Tensor  # the lowest value at which the run began or was reviewed
    # Where the run last made progress, and how many iterations it may go without.
    progress_value: Tensor
    progress_residual: Tensor
    progress_length: Tensor
    progress_iteration: Tensor
    patience: Tensor

    # The `Driver` has these while it runs.
    last_iteration: Tensor  # that the present call allows
    is_unreviewed: Tensor  # whether it has begun or iterated since its last review
    row: Tensor  # its place in the whole batch


S = TypeVar("S", bound=State)


def tensors_of(state: State) -> dict[str, Tensor]:
    """The same dict, for code that treats all entries alike."""
    return cast(dict[str, Tensor], state)


def map_state(function: Callable[[Tensor], Tensor], state: S) -> S:
    return cast(S, {key: function(tensor) for key, tensor in tensors_of(state).items()})


def updated(state: S, changes: State) -> S:
    """A copy of `state` with these entries."""
    return cast(S, {**state, **changes})


def where_state(mask: Tensor, new: S, old: State) -> S:
    """The entries of `new` for the runs in `mask`, `(P, S, 1)`, and those of `old` for the others."""
    before = tensors_of(old)
    count = free_count(mask)
    if count == mask.shape[0] * mask.shape[1]:
        return cast(S, dict(new))
    chosen = {}
    for key, tensor in tensors_of(new).items():
        if count == 0 or tensor is before[key]:
            chosen[key] = before[key]
        else:
            is_matrix = tensor.ndim == 4
            chosen[key] = where(mask[..., None] if is_matrix else mask, tensor, before[key])
    return cast(S, chosen)
