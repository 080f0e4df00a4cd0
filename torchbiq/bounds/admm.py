"""ADMM for the SOS bound, for Gram spaces too large for an interior-point method.

It splits the moment problem, Ling (4.2), between the PSD cone and the affine set of moment matrices with
trace one. One matrix carries both sides: its positive part is the moments, and its negative part the slack.
"""

import torch
from torch import Tensor

from torchbiq.bounds.gram import GramSpace

State = dict[str, Tensor]



class ADMM:
    steps, max_rounds = 10, 2000  # the bound is evaluated once in a round of steps

    def __init__(self, space: GramSpace) -> None:
        self.space = space
        self.eye = torch.eye(space.size, dtype=space.like.dtype, device=space.like.device)

    def begin(self, gram: Tensor, idle: Tensor, moments: Tensor | None) -> State:
        """Start from a local minimiser's `moments`, `(P, size)`, and from the multiplier `idle`."""
        eigenvalues = torch.linalg.eigvalsh(gram + idle)
        slack = gram + idle - eigenvalues[:, :1, None] * self.eye
        start = self.eye / len(self.eye) if moments is None else moments[:, :, None] * moments[:, None]
        penalty = PEN * (eigenvalues - eigenvalues[:, :1]).median(1).values.clamp_min(1e-4)[:, None, None]
        return {"gram": gram, "point": start - slack / penalty, "penalty": penalty, "rounds": torch.zeros_like(penalty)}

    def _split(self, point: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """The PSD part of `point`, and the move to the next point."""
        eigenvalues, vectors = torch.linalg.eigh(point)
        moments = (vectors * eigenvalues.clamp_min(0)[:, None]) @ vectors.mT
        target = 2 * moments - point - cost
        target = target - self.space.idle(target)
        excess = (target.diagonal(dim1=1, dim2=2).sum(1) - 1) / len(self.eye)
        return moments, target - excess[:, None, None] * self.eye - moments

    def advance(self, state: State) -> State:
        """Several iterations. `level` is the bound, and `gap` estimates how far it is from the best."""
        gram, point, penalty = state["gram"], state["point"], state["penalty"]
        cost = gram / penalty
        moments, move = self._split(point, cost)
        for _ in range(self.steps - 1):
            point = point + RELAX * move
            moments, move = self._split(point, cost)
        slack = penalty * (moments - point)
        idle = self.space.idle(slack - gram)
        level = torch.linalg.eigvalsh(gram + idle)[:, 0]

        # The move's idle part is what the moments lack of being feasible, and the rest what the slack lacks.
        primal = _size(self.space.idle(move))
        dual = _size(move - self.space.idle(move))
        gap = ((gram * moments).sum((1, 2)) - level).abs() + (penalty * _size(move))[:, 0, 0]
        new_penalty = penalty * (BAL * primal / dual).nan_to_num(1).pow(POW).clamp(0.5, 2)
        return {
            "gram": gram,
            "point": moments - slack / new_penalty + RELAX * move,
            "penalty": new_penalty,
            "idle": idle,
            "level": level,
            "moments": moments,
            "gap": gap,
            "stuck": torch.zeros_like(level, dtype=torch.bool),
        }


def _size(matrix: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(matrix, keepdim=True)

PEN, RELAX, BAL, POW = 1.0, 1.6, 1.0, 0.5
