"""ADMM for the SOS bound, for Gram spaces too large for an interior-point method.

It splits the moment problem, Ling (4.2), between the PSD cone and the affine set of moment matrices with
trace one. One matrix carries both sides: its positive part is the moments, and its negative part the slack.
"""

import torch
from torch import Tensor

from torchbiq.bounds.gram import GramSpace
from torchbiq.optim.loop import State

_OVER_RELAXATION = 1.6


class ADMM:
    steps = 10  # the bound is evaluated once in a round of steps

    def __init__(self, space: GramSpace) -> None:
        self.space = space
        self.eye = torch.eye(space.size, dtype=space.like.dtype, device=space.like.device)
        self.trace = self.eye - space.idle(self.eye[None])[0]  # the trace's gradient among moment matrices

    def begin(self, gram: Tensor, idle: Tensor, moments: Tensor) -> State:
        """Start from a local minimiser's `moments`, `(P, size)`, and from the multiplier `idle`."""
        eigenvalues = torch.linalg.eigvalsh(gram + idle)
        slack = gram + idle - eigenvalues[:, :1, None] * self.eye
        start = moments[:, :, None] * moments[:, None]
        # Stiff at first, which holds the moments at the start while the multiplier catches up.
        penalty = 10 * (eigenvalues - eigenvalues[:, :1]).median(1).values.clamp_min(1e-4)[:, None, None]
        sides = {"slack": slack, "moments": start, "minimiser": moments[:, :, None]}
        return {"gram": gram, "point": start - slack / penalty, "penalty": penalty, **sides}

    def _aligned(self, gram: Tensor, idle: Tensor, z: Tensor) -> Tensor:
        """The nearest multiplier that makes the minimiser z an eigenvector, as an exact relaxation's must.

        The bound is then exact as soon as the other eigenvalues lie above, long before ADMM has converged.
        """
        image = (gram + idle) @ z
        product = (image - z * (z.mT @ image)) * z.mT
        return idle - 2 * self.space.idle(product + product.mT)

    def _split(self, point: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """The PSD part of `point`, and the move to the next point."""
        eigenvalues, vectors = torch.linalg.eigh(point)
        moments = (vectors * eigenvalues.clamp_min(0)[:, None]) @ vectors.mT
        target = 2 * moments - point - cost
        target = target - self.space.idle(target)
        excess = (target.diagonal(dim1=1, dim2=2).sum(1) - 1) / self.trace.trace()
        return moments, target - excess[:, None, None] * self.trace - moments

    def advance(self, state: State) -> State:
        """Several iterations. `level` is the bound, and `gap` estimates how far it is from the best."""
        gram, point, penalty = state["gram"], state["point"], state["penalty"]
        cost = gram / penalty
        moments, move = self._split(point, cost)
        for _ in range(self.steps - 1):
            point = point + _OVER_RELAXATION * move
            moments, move = self._split(point, cost)
        slack = penalty * (moments - point)
        idle = self.space.idle(slack - gram)
        level = torch.linalg.eigvalsh(gram + idle)[:, 0]
        if self.space.order == 0:
            aligned = self._aligned(gram, idle, state["minimiser"])
            aligned_level = torch.linalg.eigvalsh(gram + aligned)[:, 0]
            idle = torch.where((aligned_level > level)[:, None, None], aligned, idle)
            level = torch.maximum(aligned_level, level)

        gap = ((gram * moments).sum((1, 2)) - level).abs() + (penalty * _size(move))[:, 0, 0]
        # The penalty drifts to the ratio of how far the two sides moved, so that neither lags the other.
        ratio = _size(slack - state["slack"]) / (penalty * _size(moments - state["moments"]))
        new_penalty = (penalty * ratio.nan_to_num(1).clamp(0.1, 10).pow(0.2)).clamp(1e-6, 1e4)
        point = moments - slack / new_penalty
        return {
            "gram": gram,
            "point": (point + point.mT) / 2,
            "slack": slack,
            "minimiser": state["minimiser"],
            "penalty": new_penalty,
            "idle": idle,
            "level": level,
            "moments": moments,
            "gap": gap,
            "stuck": torch.zeros_like(level, dtype=torch.bool),
        }


def _size(matrix: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(matrix, keepdim=True)
