"""The Gram matrices of `|y|^(2N) f(x, y)`: the affine space over which the SOS bounds optimise.

Rows are the monomials `x[i] y^α` with `|α| = N + 1`, each times the root of its multinomial coefficient. That
vector has length one on the spheres, so the smallest eigenvalue of any Gram matrix is a lower bound on f.
Two Gram matrices differ by a multiplier: a matrix whose polynomial is zero.
"""

import functools
import math

import torch
from torch import Tensor

from torchbiq.bounds.sdp.coefficients import Coefficients, FirstOrder
from torchbiq.forms.dense_kernels import symmetric_part, triangle, unfold
from torchbiq.forms.symmetric import monomials, orderings


def gram_size(m: int, n: int, order: int) -> int:
    return m * math.comb(n + order, order + 1)


class GramSpace:
    """Gram matrices of order `N` for forms of size `(m, n)`, multiplying on the y side."""

    def __init__(self, m: int, n: int, order: int, like: Tensor) -> None:
        self.m = m
        self.n = n
        self.order = order
        self.like = like
        self.size = gram_size(m, n, order)
        monomials_in_x = m * (m + 1) // 2
        degree_in_y = 2 * order + 2
        self.equations = monomials_in_x * math.comb(n + degree_in_y - 1, degree_in_y)
        self.freedom = self.size * (self.size + 1) // 2 - self.equations

    @functools.cached_property
    def coefficients(self) -> Coefficients:
        kind = FirstOrder if self.order == 0 else Coefficients
        return kind(self.m, self.n, self.order, self.like)

    @functools.cached_property
    def _lifting(self) -> Tensor:
        """`L[g, j, a]`, with (monomial g of degree N) × `y[j]` = `Σ_a L[g, j, a]` (monomial a of degree N + 1)."""
        place = {term: index for index, term in enumerate(monomials(self.n, self.order + 1))}
        products = [[tuple(sorted((*g, j))) for j in range(self.n)] for g in monomials(self.n, self.order)]
        index = torch.tensor([[place[term] for term in row] for row in products], device=self.like.device)
        # The square of each entry is the fraction of the product's degree that y[j] has.
        squares = self.like.new_tensor([[term.count(j) / len(term) for j, term in enumerate(row)] for row in products])
        lifting = squares.new_zeros(*index.shape, len(place))
        return lifting.scatter(2, index[..., None], squares.sqrt()[..., None])

    def on_monomials(self, change: Tensor) -> Tensor:
        """What linear maps `(P, n, n)` of y do to its monomials."""
        if self.order == 0:
            return change
        below = GramSpace(self.m, self.n, self.order - 1, self.like).on_monomials(change)
        return torch.einsum("gja,pgh,pjl,hlb->pab", self._lifting, below, change, self._lifting)

    def lift(self, entries: Tensor) -> Tensor:
        """One Gram matrix of each form, `(P, size, size)`."""
        symmetric = symmetric_part(entries)
        if self.order == 0:
            return unfold(symmetric)
        half = torch.einsum("pijkl,glb->pikgjb", symmetric, self._lifting)
        gram = unfold(torch.einsum("pikgjb,gja->piakb", half, self._lifting))
        return (gram + gram.mT) / 2

    def raised(self, gram: Tensor) -> Tensor:
        """A Gram matrix of the order below as one of this order. Its smallest eigenvalue does not fall."""
        blocks = gram.unflatten(2, (self.m, -1)).unflatten(1, (self.m, -1))
        half = torch.einsum("pigkh,hjb->pigkjb", blocks, self._lifting)
        return unfold(torch.einsum("pigkjb,gja->piakb", half, self._lifting))

    def moments(self, x: Tensor, y: Tensor) -> Tensor:
        """The vector of monomials at `(x, y)`, `(P, size)`."""
        terms = monomials(self.n, self.order + 1)
        roots = y.new_tensor([math.sqrt(orderings(term)) for term in terms])
        in_y = y[:, torch.tensor(terms, device=y.device)].prod(-1) * roots
        return (x[:, :, None] * in_y[:, None]).flatten(1)

    def first_moments(self, matrix: Tensor) -> Tensor:
        """The `mn × mn` moment matrix inside one of this order: the adjoint of `lift`."""
        if self.order == 0:
            return matrix
        blocks = matrix.unflatten(2, (self.m, -1)).unflatten(1, (self.m, -1))
        half = torch.einsum("piakb,glb->pikgal", blocks, self._lifting)
        return unfold(torch.einsum("pikgal,gja->pijkl", half, self._lifting))

    def project_multiplier(self, matrix: Tensor) -> Tensor:
        """The orthogonal projection of a symmetric matrix on those whose polynomial is zero."""
        if self.order == 0:
            return unfold(antisymmetric_part(matrix.view(len(matrix), self.m, self.n, self.m, self.n)))
        return self.coefficients.matrix(self.coefficients.of_matrix(matrix)).neg_().add_(matrix)

    def aligned(self, gram: Tensor, multiplier: Tensor, z: Tensor) -> Tensor:
        """The nearest multiplier that makes a minimiser's monomials z an eigenvector, as an exact relaxation's must.

        The bound is then exact as soon as the other eigenvalues lie above, long before a solver has converged.
        A correction removes a known fraction of each kind of error, so one for each kind removes all.
        """
        degree = self.order + 1
        fractions = [math.comb(degree, k) / math.comb(2 * degree, k) for k in range(1, degree + 1)]
        doubled = [2 * fraction for fraction in fractions[1:]]
        for kept in [*fractions, *doubled]:
            image = gram @ z + multiplier @ z
            product = (image - z * (z.mT @ image)) * z.mT
            multiplier = torch.sub(multiplier, self.project_multiplier(product + product.mT), alpha=1 / (1 - kept))
        return multiplier

    @functools.cached_property
    def basis(self) -> Tensor:
        """A basis of the multipliers, `(freedom, size, size)`: each trades one entry against another."""
        products = self.coefficients.products
        device = self.like.device
        # Entries of one class make the same monomial.
        _, _, monomial_in_x = triangle(self.m, device)
        classes = (monomial_in_x[:, None, :, None] * self.coefficients.count + products[:, None]).flatten()
        weights = self.coefficients.weights[:, None, :, 0, 0].expand(self.m, -1, self.m, -1).flatten()
        rows, columns = torch.triu_indices(self.size, self.size, device=classes.device)
        entries = rows * self.size + columns
        firsts = torch.zeros_like(classes).scatter_reduce(0, classes[entries], entries, "amin", include_self=False)
        others = entries[entries != firsts[classes[entries]]]
        places = torch.stack([others, firsts[classes[others]]], 1)
        basis = weights.new_zeros(len(others), self.size**2)
        basis = basis.scatter(1, places, weights.new_tensor([1, -1]) / weights[places]).unflatten(1, (self.size,) * 2)
        basis = basis + basis.mT
        return basis / basis.flatten(1).norm(dim=1)[:, None, None]


def antisymmetric_part(entries: Tensor) -> Tensor:
    """The part of `(..., m, n, m, n)` that changes sign with (i, k) and with (j, l). It does so exactly."""
    half = entries - entries.transpose(-4, -2)
    return (half - half.transpose(-3, -1)) / 4


def pack_multiplier(matrix: Tensor, m: int, n: int) -> Tensor:
    """The free entries `K[i,j,k,l]`, i < k and j < l, of a multiplier of order 0."""
    i, k = torch.triu_indices(m, m, 1, device=matrix.device)[:, :, None]
    j, l = torch.triu_indices(n, n, 1, device=matrix.device)
    return matrix[:, i * n + j, k * n + l]
