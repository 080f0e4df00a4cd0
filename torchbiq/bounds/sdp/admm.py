"""ADMM for the SOS bound, for Gram spaces too large for an interior-point method.

It splits the moment problem, Ling (4.2), between the PSD cone and the affine set of moment matrices with
trace one. One matrix carries both sides: its positive part is the moments, and its negative part the slack.
A badly scaled form is solved in whitened variables, where the trace becomes a weighted one.
"""

from typing import cast

import torch
from torch import Tensor

from torchbiq._linalg import eigh, eigvalsh
from torchbiq._progress import Deadline
from torchbiq.bounds.sdp.gram import GramSpace
from torchbiq.bounds.sdp.preconditioning import callers_moments, callers_multiplier, congruent, variables
from torchbiq.bounds.sdp.state import Progress, Variables

# These change the speed only: every iterate gives a valid bound.
_OVER_RELAXATION = 1.6  # within the usual 1.5 to 1.8 (Boyd et al., section 3.4.3)
_IMBALANCE_RANGE = (0.1, 10)  # one erratic round must not move the penalty far
_PENALTY_DAMPING = 0.2  # the power of the imbalance by which the penalty changes in a round
_PENALTY_RANGE = (1e-6, 1e4)  # for a cost of size one
# The first penalty is stiff, which holds the moments at the start while the multiplier catches up.
_FIRST_PENALTY = 10  # times the slack's median eigenvalue
_LEAST_MEDIAN = 1e-4


class ADMMState(Progress, Variables):
    gram: Tensor  # in the caller's variables; all below are in the solver's
    trace: Tensor  # the gradient of the weighted trace among moment matrices
    penalty: Tensor
    point: Tensor  # `positive - slack / penalty`
    positive: Tensor
    slack: Tensor


class ADMM:
    steps = 10  # the bound is evaluated once in a round of steps

    def __init__(self, space: GramSpace, deadline: Deadline) -> None:
        self.space = space
        self.deadline = deadline
        self.eye = torch.eye(space.size, dtype=space.like.dtype, device=space.like.device)

    def begin(self, entries: Tensor, gram: Tensor, multiplier: Tensor, moments: Tensor) -> ADMMState:
        """Start from a local minimiser's `moments`, `(P, size)`, and from a `multiplier`."""
        state = variables(self.space, entries, gram, moments[:, :, None])
        metric = state["metric"]
        if "forward" in state:
            multiplier = congruent(multiplier, state["forward"]) / state["unit"]
        eigenvalues = eigvalsh(state["cost"] + multiplier)
        slack = state["cost"] + multiplier - eigenvalues[:, :1, None] * self.eye
        start = state["minimiser"] * state["minimiser"].mT
        median = eigenvalues[:, (eigenvalues.shape[1] - 1) // 2] - eigenvalues[:, 0]  # they are sorted
        penalty = _FIRST_PENALTY * median.clamp_min(_LEAST_MEDIAN)[:, None, None]
        return cast(ADMMState, state) | {
            "gram": gram,
            "trace": metric - self.space.project_multiplier(metric.contiguous()),
            "point": start - slack / penalty,
            "penalty": penalty,
            "slack": slack,
            "positive": start,
        }

    def _split(self, point: Tensor, cost: Tensor, trace: Tensor) -> tuple[Tensor, Tensor]:
        """The PSD part of `point`, and the move to the next point. `trace` is its gradient among moment matrices."""
        eigenvalues, vectors = eigh(point)
        positive = (vectors * eigenvalues.clamp_min(0)[:, None]) @ vectors.mT
        target = 2 * positive - point - cost
        target = target - self.space.project_multiplier(target)
        excess_trace = (_inner(target, trace) - 1) / _inner(trace, trace)
        return positive, target - excess_trace * trace - positive

    def _bound(self, state: ADMMState, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """A multiplier in the caller's variables, and the level that it proves."""
        multiplier = callers_multiplier(self.space, state, multiplier)
        return multiplier, eigvalsh(state["gram"] + multiplier)[:, 0]

    def advance(self, state: ADMMState) -> ADMMState:
        """Several iterations. `level` is the bound, and `gap` estimates how far it is from the best."""
        cost = state["cost"]
        point = state["point"]
        penalty = state["penalty"]
        trace = state["trace"]
        positive, move = self._split(point, cost / penalty, trace)
        for _ in range(self.steps - 1):
            if self.deadline.passed():
                break
            point = point + _OVER_RELAXATION * move
            positive, move = self._split(point, cost / penalty, trace)
        slack = penalty * (positive - point)
        # The slack is cost + multiplier - γ metric, and from order 1 on a part of the metric is a multiplier.
        gamma = _inner(cost - slack, trace) / _inner(trace, trace)
        proposal = self.space.project_multiplier(slack - cost + gamma * state["metric"])
        multiplier, level = self._bound(state, proposal)
        if self.space.order == 0:
            aligned, aligned_level = self._bound(state, self.space.aligned(cost, proposal, state["minimiser"]))
            multiplier = torch.where((aligned_level > level)[:, None, None], aligned, multiplier)
            level = torch.maximum(aligned_level, level)

        moments = callers_moments(state, positive)
        duality_gap = (_inner(state["gram"], moments) - level[:, None, None]).abs()
        infeasibility = state["unit"] * penalty * _size(move)
        gap = duality_gap + infeasibility
        # The penalty drifts to the ratio of how far the two sides moved, so that neither lags the other.
        ratio = _size(slack - state["slack"]) / (penalty * _size(positive - state["positive"]))
        imbalance = ratio.nan_to_num(1).clamp(*_IMBALANCE_RANGE)
        penalty = (penalty * imbalance.pow(_PENALTY_DAMPING)).clamp(*_PENALTY_RANGE)
        point = positive - slack / penalty
        return state | {
            "point": (point + point.mT) / 2,
            "slack": slack,
            "positive": positive,
            "penalty": penalty,
            "multiplier": multiplier,
            "level": level,
            "moments": moments,
            "gap": gap.flatten(),
            "stuck": torch.zeros_like(level, dtype=torch.bool),
        }


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def _size(matrix: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(matrix, keepdim=True)
