"""What the batched semidefinite solvers hold of P problems. Every tensor leads with P."""

from typing import NotRequired, TypedDict

from torch import Tensor


class Progress(TypedDict, total=False):
    """What every solver reports after a round, in the caller's variables."""

    multiplier: Tensor
    level: Tensor  # an estimate of the bound that `multiplier` proves
    gap: Tensor  # an estimate of how far that is from the best
    moments: Tensor
    stuck: Tensor  # whether rounding allows no further step


class Variables(TypedDict):
    """The problem as: maximise γ with `cost + multiplier - γ metric` PSD."""

    cost: Tensor
    metric: Tensor
    minimiser: Tensor  # a local one's monomials, (P, size, 1)
    unit: Tensor  # what a `cost` of 1 is worth
    forward: NotRequired[Tensor]  # the caller's monomials from these, if they differ
    inverse: NotRequired[Tensor]
