"""L-BFGS for one long vector, in the compact form of Byrd, Nocedal and Schnabel (1994).

The two loops become five matrix-vector products over a ring of pairs that is never copied.
"""

from collections.abc import Callable

import torch
from torch import Tensor


class CompactLBFGS:
    """The last few moves s and changes y of the gradient. `inverse` is that of the triangle `s_i·y_j`, i <= j."""

    def __init__(self, like: Tensor, pairs: int) -> None:
        self.moves, self.changes = like.new_zeros(2, pairs, like.numel())
        self.inverse = like.new_zeros(pairs, pairs)
        self.products = like.new_zeros(pairs)
        self.count = 0

    def remember(self, move: Tensor, change: Tensor, product: float) -> None:
        """Keep a pair in place of the oldest. `product` is `s·y > 0`."""
        slot = self.count % len(self.moves)
        self.count = self.count + 1
        self.moves[slot] = move.flatten()
        self.changes[slot] = change.flatten()
        self.products[slot] = product
        self.inverse[slot] = 0
        self.inverse[:, slot] = self.inverse @ (self.moves @ self.changes[slot]) / -product
        self.inverse[slot, slot] = 1 / product

    def direction(self, gradient: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The quasi-Newton step, where `initial` applies the first estimate of the inverse Hessian."""
        weights = self.inverse @ (self.moves @ gradient.flatten())
        step = initial(torch.addmv(gradient.flatten(), self.changes.T, weights, beta=-1).view_as(gradient))
        weights = self.inverse.T @ torch.addmv(self.products * weights, self.changes, step.flatten())
        return step.flatten().addmv_(self.moves.T, weights, alpha=-1).view_as(gradient)
