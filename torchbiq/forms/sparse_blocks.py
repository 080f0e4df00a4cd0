"""The matrices of a sparse form in which one side appears only as squares."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq.forms.sparse import SparseForm

_GROUP_ENTRIES = 2**19  # of the matrices that are decomposed at once; the clock is read between groups


class SparseBlocks:
    """The matrices `M[i]` of a flat batch with `f = Σ x[i]² yᵀ M[i] y`; `side` 1 exchanges x and y.

    They are numbered through the batch. Each is cut down to the rows that have entries and padded with zeros,
    which changes no eigenvalue but the multiplicity of 0.
    """

    def __init__(self, form: SparseForm, side: int) -> None:
        self.count, self.size = (form.n, form.m) if side else (form.m, form.n)
        problem, entry = form.values.nonzero().unbind(1)
        own, row, column = (form.indices[problem, axis, entry] for axis in (side, 1 - side, 3 - side))
        self.block = problem * self.count + own
        self.values = form.values[problem, entry]
        self.used, ends = (self.block * self.size + torch.stack([row, column])).unique(return_inverse=True)
        owner = self.used // self.size
        rank_in_block = torch.arange(len(owner), device=owner.device) - torch.searchsorted(owner, owner)
        self.places = rank_in_block[ends]
        rows = owner.bincount(minlength=len(form.values) * self.count)
        self.widths = (rows + 1).clamp(max=self.size)

    def groups(self) -> Iterator[tuple[Tensor, int]]:
        """The numbers of all matrices, in ascending groups of about one width, and the greatest width in each."""
        classes = torch.frexp(self.widths.double()).exponent
        for size in classes.unique():
            members = (classes == size).nonzero()[:, 0]
            width = int(self.widths[members].max())
            yield from zip(members.split(max(1, _GROUP_ENTRIES // width**2)), itertools.repeat(width))

    def matrices(self, blocks: Tensor, width: int) -> Tensor:
        """The symmetric parts of the matrices with these ascending numbers, `(len(blocks), width, width)`."""
        slot = torch.searchsorted(blocks, self.block).clamp(max=len(blocks) - 1)
        chosen = (blocks[slot] == self.block).nonzero()[:, 0]
        matrices = self.values.new_zeros(len(blocks), width, width)
        matrices[slot[chosen], self.places[0, chosen], self.places[1, chosen]] = self.values[chosen]
        return (matrices + matrices.mT) / 2

    def lowest_vector(self, block: Tensor) -> Tensor:
        """The lowest eigenvector of the matrix numbered `block`, `(1,)`, at its full size."""
        (matrix,) = self.matrices(block, int(self.widths[block]))
        _, vectors = eigh(matrix)
        vector = vectors[:, 0]
        used = self.used[self.used // self.size == block] % self.size
        full = vector.new_zeros(self.size).index_copy_(0, used, vector[: len(used)])
        if len(used) < self.size:  # the padding stands for the first row with no entries
            full[(used == torch.arange(len(used), device=used.device)).sum()] = vector[-1]
        return full
