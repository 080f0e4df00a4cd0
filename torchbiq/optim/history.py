"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994).

Each run keeps its last moves s and changes y of the gradient in a ring of slots, scaled so that `s·y = 1`. With the
inverse of the triangle `R[i, j] = s[i]·y[j]`, for i no newer than j, the two loops become a few matrix products. An
empty slot holds zeros, which add nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

from torchbiq.optim.array_ops import Array, add_product, matmul, slot_index

#: The initial estimate of the inverse Hessian, as a map. It is given a vector and its covector.
Initial = Callable[[Array, Array], Array]


class Pair(NamedTuple):
    """A move, the change of the gradient over it, and their covectors. A Euclidean metric gives the same arrays."""

    move: Array
    change: Array
    on_move: Array
    on_change: Array

    def scaled(self, weight: Array) -> Self:
        move = weight * self.move
        change = weight * self.change
        if self.on_change is self.change:
            return type(self)(move, change, move, change)
        return type(self)(move, change, weight * self.on_move, weight * self.on_change)


class History(NamedTuple):
    moves: Array  # (P, S, slots, d)
    changes: Array
    on_changes: Array  # their covectors
    inverse: Array  # (P, S, slots, slots): that of R less the identity, in the order of the slots

    def store(self, slot: Array, pair: Pair) -> None:
        """Overwrite each run's `slot`, which must be its oldest, with the newest pair."""
        newest = slot_index(slot)
        self.moves[newest] = pair.move
        self.changes[newest] = pair.change
        if self.on_changes is not self.changes:
            self.on_changes[newest] = pair.on_change

        # The newest pair gives the inverse a column. The oldest had only a row.
        overlaps = matmul(pair.on_change[..., None, :], self.moves.mT)
        self.inverse.mT[newest] = add_product(overlaps, overlaps, self.inverse.mT, alpha=-1, beta=-1)[..., 0, :]
        self.inverse[newest] = 0

    def times(self, gradient: Array, on_gradient: Array, initial: Initial) -> Array:
        """The estimate of the inverse Hessian times `gradient`."""
        on_gradient = on_gradient[..., None, :]
        slopes = matmul(on_gradient, self.moves.mT)
        first_weights = add_product(slopes, slopes, self.inverse.mT)
        rest = on_rest = add_product(on_gradient, first_weights, self.on_changes, alpha=-1)
        if self.on_changes is not self.changes:
            rest = add_product(gradient[..., None, :], first_weights, self.changes, alpha=-1)

        image = initial(rest[..., 0, :], on_rest[..., 0, :])[..., None, :]
        excess = add_product(first_weights, image, self.on_changes.mT, alpha=-1)
        second_weights = add_product(excess, excess, self.inverse)
        return add_product(image, second_weights, self.moves)[..., 0, :]
