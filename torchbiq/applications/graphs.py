"""Bipartite hypergraphs and graph matching: Qi-Cui section 2.4."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, numeric_tensor, real_tensor
from torchbiq._checks import require_finite
from torchbiq._display import Result
from torchbiq._memory import require_memory
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import FormLike, SparseForm, as_form

__all__ = ["Matching", "adjacency", "laplacian", "match", "matching_scores"]

_SYMMETRIC_ORDERS = [[0, 1, 2, 3], [2, 1, 0, 3], [0, 3, 2, 1], [2, 3, 0, 1]]  # ijkl, kjil, ilkj and klij


def _entries(edges: ArrayLike, weights: ArrayLike) -> tuple[Tensor, Tensor]:
    table = numeric_tensor(edges, "edges")
    if table.ndim != 2 or table.shape[1] != 4 or (table[:, :2] == table[:, 2:]).any():
        raise ValueError("edges must have shape (E, 4), with rows (i, j, k, l) in which i != k and j != l.")
    values = real_tensor(weights, "weights").to(table.device)
    if values.shape not in ((), (len(table),)):
        raise ValueError(f"weights must be a number or have shape ({len(table)},), not {tuple(values.shape)}.")
    indices = table[:, _SYMMETRIC_ORDERS].reshape(-1, 4).T
    return indices, values.expand(len(table)).repeat_interleave(4)


def adjacency(edges: ArrayLike, shape: tuple[int, int], weights: ArrayLike = 1.0) -> SparseForm:
    """The symmetric adjacency tensor `(m, n, m, n)` of a bipartite hypergraph: `f = 4 Σ w x[i] y[j] x[k] y[l]`.

    Args:
        edges: `(E, 4)`. A row `(i, j, k, l)` joins vertices i and k of one side to j and l of the other.
        shape: the number of vertices on each side, `(m, n)`.
        weights: a number or `(E,)`.

    Returns:
        A `SparseForm`.

    Example:
        >>> from torchbiq.applications import graphs
        >>> A = graphs.adjacency([(0, 0, 1, 1)], (2, 2))
        >>> round(tb.m_eig(A, "largest").value.item(), 4)
        1.0
    """
    return SparseForm(*_entries(edges, weights), shape)


def laplacian(edges: ArrayLike, shape: tuple[int, int], weights: ArrayLike = 1.0, signless: bool = False) -> SparseForm:
    """Degrees less, or with `signless` plus, the `adjacency` tensor `(m, n, m, n)`; its diagonal is the row sums.

    `f = Σ w ((x[i] y[j] ∓ x[k] y[l])² + (x[i] y[l] ∓ x[k] y[j])²)`, so nonnegative weights make it PSD.

    Args:
        edges, shape, weights: as for `adjacency`.
        signless: add the adjacency tensor to the degrees.

    Returns:
        A `SparseForm`.

    Example:
        >>> from torchbiq.applications import graphs
        >>> L = graphs.laplacian([(0, 0, 1, 1)], (2, 2), signless=True)
        >>> round(tb.m_eig(L, "largest").value.item(), 4)
        2.0
    """
    indices, values = _entries(edges, weights)
    diagonal = indices[[0, 1, 0, 1]]
    indices = torch.cat([diagonal, indices], 1)
    return SparseForm(indices, torch.cat([values, values if signless else -values]), shape)


def matching_scores(first: ArrayLike, second: ArrayLike, width: float) -> Tensor:
    """How well matching i to j agrees with matching k to l.

    Args:
        first, second: the graphs' edge weights, `(m, m)` and `(n, n)`, with 0 for no edge, which scores 0.
        width: the difference of weights at which the score has fallen to 1/e.

    Returns:
        `exp(-((first[i,k] - second[j,l]) / width)²)`, `(m, n, m, n)`, for `match`.
    """
    graphs = [real_tensor(first, "first"), real_tensor(second, "second")]
    for name, graph in zip(("first", "second"), graphs, strict=True):
        if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
            raise ValueError(f"{name} must be a square matrix of edge weights, not of shape {tuple(graph.shape)}.")
        require_finite(graph, 2, name)
    if not width > 0:
        raise ValueError(f"width must be positive, not {width}.")
    three_arrays = 3 * 8 * graphs[0].numel() * graphs[1].numel()
    require_memory(three_arrays, "The score tensor", "Build a SparseForm of likely pairs.")
    one = graphs[0][:, None, :, None]
    other = graphs[1][None, :, None, :]
    are_edges = (one != 0) & (other != 0)
    return torch.exp(-((one - other) / width).square()) * are_edges


@dataclass(frozen=True, repr=False)
class Matching(Result):
    """A relaxed assignment and its rounding.

    Attributes:
        value: the largest M-eigenvalue of the scores.
        relaxed: `x yᵀ` of that pair, `(m, n)`, nonnegative.
        rows, columns: `(min(m, n),)`; vertex `rows[t]` is matched to `columns[t]`.
    """

    value: Tensor
    relaxed: Tensor
    rows: Tensor
    columns: Tensor


def match(scores: FormLike, *, seed: int = 0) -> Matching:
    """Match two graphs from their nonnegative score tensor `(m, n, m, n)`. This is a heuristic.

    A rank-one matrix cannot single out a permutation, so the Hungarian method rounds the support
    `Σ a[i,j,k,l] x[k] y[l]` that each match gets from the relaxed assignment.

    Args:
        scores: nonnegative, `(m, n, m, n)`, as from `matching_scores`.
        seed: of the local search.

    Returns:
        A `Matching`: vertex `rows[k]` of the first graph goes with `columns[k]` of the second.

    Example:
        >>> from torchbiq.applications import graphs
        >>> triangle = torch.tensor([[0.0, 3.0, 4.0], [3.0, 0.0, 5.0], [4.0, 5.0, 0.0]])
        >>> scores = graphs.matching_scores(triangle, triangle.flip(0, 1), width=0.1)
        >>> graphs.match(scores).columns.tolist()
        [2, 1, 0]
    """
    from scipy.optimize import linear_sum_assignment

    form = as_form(scores)
    entries = form.to_dense().detach()
    if entries.ndim != 4 or (entries < 0).any():
        raise ValueError("scores must be one nonnegative tensor of shape (m, n, m, n).")
    pair = m_eig(form, "largest", seed=seed)
    relaxed = torch.outer(pair.x.abs(), pair.y.abs())
    support = ((entries + entries.permute(2, 3, 0, 1)) * relaxed.detach()).sum((2, 3))
    rows, columns = linear_sum_assignment(support.cpu().numpy(), maximize=True)
    return Matching(
        pair.value, relaxed, torch.from_numpy(rows).to(form.device), torch.from_numpy(columns).to(form.device)
    )
