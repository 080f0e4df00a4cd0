"""Symmetric tensors of any order from 2, and their kernel."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, locate, require_count, require_finite
from torchbiq._memory import require_memory
from torchbiq.forms.floating_point import divisor
from torchbiq.forms.kernel import Kernel

_SYMMETRY_POWER = 2 / 3  # of ε: entries that differ by less have only been rounded differently


def cubical(T: ArrayLike, order: int | None) -> tuple[Tensor, int]:
    """`T` as a dense tensor that ends in `order` equal sizes, and that order."""
    tensor = real_tensor(T, "T")
    order = require_count(tensor.ndim if order is None else order, "order", least=2)
    sizes = tensor.shape[-order:]
    if tensor.ndim < order or any(size != sizes[0] or size == 0 for size in sizes):
        raise ValueError(
            f"A symmetric tensor of order {order} ends in {order} equal sizes, but T has shape "
            f"{tuple(tensor.shape)}. If the leading axes are a batch, pass order=."
        )
    if tensor.layout != torch.strided:
        require_memory(8 * math.prod(tensor.shape), "This symmetric tensor", "They are stored densely.")
        tensor = tensor.to_dense()
    return tensor, order


def symmetric_average(tensor: Tensor, order: int) -> Tensor:
    """The mean over all permutations of the last `order` axes, in `order²/2` transpositions."""
    for count in range(2, order + 1):
        tensor = tensor / count
        tensor = sum((tensor.transpose(-count, -axis) for axis in range(1, count)), start=tensor)
    return tensor


def symmetrize_tensor(T: ArrayLike, order: int | None = None) -> Tensor:
    """The symmetric tensor with the same polynomial as `T`.

    Args:
        T: `(..., n, ..., n)` with `order` equal sizes at the end.
        order: how many axes belong to one tensor; by default all of them.

    Returns:
        The mean of `T` over the permutations of those axes.

    Example:
        >>> tb.symmetrize_tensor(torch.tensor([[0.0, 2.0], [0.0, 0.0]])).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
    """
    return symmetric_average(*cubical(T, order))


def as_symmetric(T: ArrayLike, order: int | None) -> tuple[Tensor, Tensor]:
    """Check a batch of symmetric tensors. Returns it with one batch axis, and the scales in batch shape."""
    tensor, order = cubical(T, order)
    scale = require_finite(tensor, order, "T")
    entries = tensor.detach()
    allowed = torch.finfo(tensor.dtype).eps ** _SYMMETRY_POWER * scale
    for axis in range(1, order):
        bad = largest_entry(entries - entries.transpose(-axis, -axis - 1), order) > allowed
        if bad.any():
            raise ValueError(
                f"T is not symmetric{locate(bad)}. torchbiq.symmetrize_tensor(T, order={order}) gives the "
                "symmetric tensor with the same polynomial. If the leading axes are a batch, pass order=."
            )
    return tensor.reshape(scale.numel(), *tensor.shape[-order:]), scale


def symmetric_tensor(entries: Mapping[str, float] | Mapping[tuple[int, ...], float], n: int | None = None) -> Tensor:
    """A symmetric float64 tensor `(n, ..., n)` from its unique entries, as papers list them.

    Args:
        entries: indices count from 1, as `{"112": 0.05}` or `{(1, 1, 2): 0.05}`. Those left out are 0.
        n: the dimension; by default the largest index.

    Returns:
        The tensor, with each entry at every permutation of its indices.

    Example:
        >>> T = tb.symmetric_tensor({"112": 0.05})
        >>> T[1, 0, 0].item()
        0.05
    """
    unique: dict[tuple[int, ...], float] = {}
    for key, value in entries.items():
        index = tuple(sorted(int(digit) for digit in key))
        if unique.setdefault(index, float(value)) != float(value):
            raise ValueError(f"Entry {key!r} is given twice, as {unique[index]} and as {value}.")
    orders = {len(index) for index in unique}
    if len(orders) != 1 or min(orders) < 2:
        raise ValueError("entries needs at least one key, and all keys the same number of indices, 2 or more.")
    largest = max(index[-1] for index in unique)
    n = largest if n is None else require_count(n, "n")
    if largest > n or min(index[0] for index in unique) < 1:
        raise ValueError(f"Indices must run from 1 to n = {n}, as in a paper.")
    (order,) = orders
    require_memory(8 * (2 * order + 2) * n**order, f"A tensor of order {order} and dimension {n}", "")

    # The table holds each unique entry at its sorted index, and every index looks it up there.
    strides = n ** torch.arange(order - 1, -1, -1)
    given_places = ((torch.tensor(list(unique)) - 1) * strides).sum(1)
    table = torch.zeros(n**order, dtype=torch.float64)
    table[given_places] = table.new_tensor(list(unique.values()))
    every_index = torch.arange(n**order)[:, None] // strides % n
    sorted_places = (every_index.sort(1).values * strides).sum(1)
    return table[sorted_places].view((n,) * order)


def monomials(n: int, degree: int) -> list[tuple[int, ...]]:
    """The monomials of a degree in `n` variables, each as the sorted indices of its factors."""
    return list(itertools.combinations_with_replacement(range(n), degree))


def orderings(monomial: Sequence[int]) -> int:
    """In how many distinct orders the factors of a monomial can be written."""
    return math.factorial(len(monomial)) // math.prod(map(math.factorial, Counter(monomial).values()))


def symmetric_value(tensor: Tensor, x: Tensor) -> Tensor:
    """`T xᵈ` for a flat batch `(P, n, ..., n)` and points `(P, n)`."""
    while tensor.ndim > 1:
        tensor = torch.einsum("p...i,pi->p...", tensor, x)
    return tensor


class SymmetricKernel(Kernel):
    """`T xᵈ⁻²` as one matrix product with the monomials of degree `d - 2`."""

    _batched = ("frobenius", "matrix")

    def __init__(self, tensor: Tensor, scale: Tensor) -> None:
        self.degree = tensor.ndim - 1
        n = tensor.shape[-1]
        self.sizes = (n,)
        terms = monomials(n, self.degree - 2)
        self.workspace = 2 * (len(terms) + n * n)
        self.unit = divisor(scale)
        self.shift = torch.zeros_like(scale)
        self.factors = torch.tensor(terms, dtype=torch.long, device=tensor.device).T
        rows = (self.factors.T * n ** torch.arange(self.degree - 2, device=tensor.device)).sum(1)
        entries = symmetric_average(tensor.detach(), self.degree)  # it may be symmetric only to rounding
        matrix = entries.reshape(len(tensor), n ** (self.degree - 2), n * n).index_select(1, rows)
        matrix = matrix / self.unit[:, None, None]
        self.matrix = matrix * tensor.new_tensor([[orderings(term)] for term in terms])
        self.frobenius = (matrix * self.matrix).sum((1, 2)).sqrt()

    def contracted(self, point: Tensor) -> Tensor:
        """`T xᵈ⁻²`, `(P, S, n, n)`."""
        columns = point.mT.contiguous()
        features = torch.ones_like(columns[:, :1])
        for index in self.factors:
            features = features * columns.index_select(1, index)
        return (features.mT @ self.matrix).unflatten(-1, self.sizes * 2)

    def gradient(self, point: Tensor) -> Tensor:
        return (self.contracted(point) * point[..., None, :]).sum(-1)

    def hessian(self, point: Tensor) -> Tensor:
        return (self.degree - 1) * self.contracted(point)
