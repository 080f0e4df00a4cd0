"""Between Gram matrices and the coefficients of their polynomials, block by block.

Take a Gram matrix as `m × m` blocks, one for each pair (a, b) of monomials in y. Its polynomial has a symmetric
`m × m` matrix of coefficients for each monomial of twice the degree: the weighted sum of the blocks whose pair
multiplies to it. Each sum is scaled so that `matrix` is an isometry, and `of_matrix` its adjoint.
"""

import math

import torch
from torch import Tensor

from torchbiq.forms.symmetric import monomials, orderings

_PANEL = 256  # rows of a Gram matrix that exist at one time


class Coefficients:
    """Coefficients are `(..., S, m²)`. A factor L is `(H, m, R)` for H monomials: its rows go by blocks."""

    def __init__(self, m: int, n: int, order: int, like: Tensor) -> None:
        terms = monomials(n, order + 1)
        place = {term: index for index, term in enumerate(monomials(n, 2 * order + 2))}
        products = [[place[tuple(sorted(a + b))] for b in terms] for a in terms]
        self.m = m
        self.products = torch.tensor(products, device=like.device)
        counts = like.new_tensor([orderings(term) for term in terms])
        squares = like.new_zeros(len(place)).index_add(0, self.products.flatten(), counts.outer(counts).flatten())
        self.weights = (counts.outer(counts) / squares[self.products]).sqrt()[..., None, None]
        panel_count = math.ceil(len(terms) * m / _PANEL)
        step = math.ceil(len(terms) / panel_count)
        self.count = len(place)
        self.panels = [slice(start, start + step) for start in range(0, len(terms), step)]

    def of_matrix(self, gram: Tensor) -> Tensor:
        """Of symmetric matrices `(P, size, size)`."""
        blocks = gram.unflatten(2, (self.m, -1)).unflatten(1, (self.m, -1)).permute(0, 2, 4, 1, 3)
        total = gram.new_zeros(len(gram), self.count, self.m**2)
        for panel in self.panels:
            terms = (blocks[:, panel] * self.weights[panel]).flatten(3).flatten(1, 2)
            total.index_add_(1, self.products[panel].flatten(), terms)
        return self._doubled(total) / 2

    def matrix(self, coefficients: Tensor) -> Tensor:
        """The Gram matrices `(P, size, size)` of least norm with these coefficients."""
        terms = len(self.products)
        gram = coefficients.new_empty(len(coefficients), self.m, terms, self.m, terms)
        for panel in self.panels:
            blocks = coefficients[:, self.products[panel]].unflatten(3, (self.m, self.m)) * self.weights[panel]
            gram[:, :, panel] = blocks.permute(0, 3, 1, 4, 2)
        return gram.flatten(3).flatten(1, 2)

    def of_factor(self, factor: Tensor) -> Tensor:
        """Of `L Lᵀ`, from its blocks on and above the diagonal."""
        total = factor.new_zeros(self.count, self.m**2)
        rows = factor.flatten(0, 1)
        for panel in self.panels:
            own = factor[panel]
            onward = slice(panel.start, None)
            products = own.flatten(0, 1) @ rows[panel.start * self.m :].T
            blocks = products.view(len(own), self.m, -1, self.m)
            weights = self.weights[panel, onward].to(factor.dtype, copy=True)
            weights[:, : len(own)] /= 2
            terms = blocks.transpose(1, 2).contiguous().mul_(weights).view(-1, self.m**2)
            total.index_add_(0, self.products[panel, onward].flatten(), terms)
        return self._doubled(total)

    def times(self, coefficients: Tensor, factor: Tensor) -> Tensor:
        """`matrix(coefficients) L`."""
        product = torch.empty_like(factor)
        rows = factor.flatten(0, 1)
        for panel in self.panels:
            blocks = coefficients.index_select(0, self.products[panel].flatten()).view(-1, len(factor), self.m, self.m)
            blocks.mul_(self.weights[panel].to(factor.dtype))
            torch.mm(blocks.transpose(1, 2).reshape(-1, len(rows)), rows, out=product[panel].flatten(0, 1))
        return product

    def _doubled(self, coefficients: Tensor) -> Tensor:
        """Each matrix plus its transpose."""
        matrices = coefficients.unflatten(-1, (self.m, self.m))
        return (matrices + matrices.mT).flatten(-2)


class FirstOrder(Coefficients):
    """At order 0 the coefficients can be the Gram matrix of least norm, with its rows by blocks: fewer operations."""

    def _symmetric(self, blocks: Tensor) -> Tensor:
        return torch.lerp(blocks, blocks.transpose(-3, -1), 0.5).flatten(-2).flatten(-3, -2)

    def of_matrix(self, gram: Tensor) -> Tensor:
        blocks = gram.unflatten(2, (self.m, -1)).unflatten(1, (self.m, -1))
        return self._symmetric(blocks.permute(0, 2, 1, 4, 3).contiguous())

    def matrix(self, coefficients: Tensor) -> Tensor:
        blocks = coefficients.unflatten(2, (-1, self.m)).unflatten(1, (-1, self.m))
        return blocks.permute(0, 2, 1, 4, 3).reshape(coefficients.shape)

    def of_factor(self, factor: Tensor) -> Tensor:
        rows = factor.flatten(0, 1)
        return self._symmetric((rows @ rows.T).view(factor.shape[:2] * 2))

    def times(self, coefficients: Tensor, factor: Tensor) -> Tensor:
        return (coefficients @ factor.flatten(0, 1)).view_as(factor)
