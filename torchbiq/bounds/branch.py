"""Branch and bound over cones of the smaller sphere.

On the cone spanned by `v[1..n]`, `f >= γ` holds if every `C(v[a], v[b]) - γ (v[a]·v[b]) I` is PSD, where
`C(u, v)` is the polarised `C(y)`. The search starts from the orthants and bisects each open cone's longest
edge. Vertices stay on `|v|₁ = 1`, where midpoints are exact in floating point, so the cones leave no gap.
"""

import itertools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbiq._checks import TooLargeError, require_count, require_nonnegative
from torchbiq._linalg import eigh, eigvalsh
from torchbiq._memory import MEMORY_LIMIT, chunks
from torchbiq._precision import full_precision_eager
from torchbiq._progress import MIN_STAGE_SECONDS, Deadline
from torchbiq.bounds.bracket import (
    EPS,
    TIME_FOR_SEARCH,
    Bracket,
    Scaled,
    dense_bytes,
    densify,
    safe_lowest,
    smaller_side_last,
)
from torchbiq.eigen.biquadratic import eigenpair
from torchbiq.eigen.options import Arguments
from torchbiq.eigen.search import search
from torchbiq.forms import DenseForm, Form, FormLike
from torchbiq.forms.dense_kernels import symmetric_part
from torchbiq.forms.unfolding import unfolded

MAX_SIDE = 12  # of the smaller sphere, whose 2^(n-1) orthants are only the beginning
MAX_CELLS = 2_000_000  # about a minute's work
WITNESS_DIVISOR = 200  # a vertex replaces the witness if it is lower by more than this small a part of the width

_NEARLY_ALL = 0.99  # of the width is worked to, so that rounding cannot leave the bracket just open
_FINEST_VERTEX = 2.0**40  # vertices are whole multiples of its inverse; finer ones would soon not be exact
_QUOTIENT_SAFETY = 16  # times the roundings in a pair's bound
_ORTHANTS_AT_ONCE = 16
_CHUNK_BYTES = 2**23  # small, since the clock is read between chunks
_BYTES_A_PAIR = 256  # of vertices, while a cone is cut: its two children's bounds and vertices, and their copies


@dataclass(frozen=True, repr=False)
class BranchBracket(Bracket):
    """A Bracket with `cells`, the number of cones that cover the sphere, and `closed`, both `(...)`."""

    cells: Tensor
    closed: Tensor


class Cones:
    """The search for one form, which can be resumed.

    Attributes:
        levels: for each generation of cones, the edge `(a, b)` that each was cut at, or `(-1, -1)`. The
            children of a cut cone follow in the next generation: first with `v[a]` moved, then with `v[b]`.
        value, direction: the lowest `λmin(C(y))` at any vertex so far, and that y.
    """

    def __init__(self, entries: Tensor, error: Tensor) -> None:
        symmetric = symmetric_part(smaller_side_last(entries[None])[0])
        self.m, self.n = symmetric.shape[:2]
        self.swapped = entries.shape[0] < entries.shape[1]
        self.matrix = symmetric.permute(1, 3, 0, 2).reshape(self.n**2, self.m**2)
        self.error = error * (self.n**2 + 4)
        signs = entries.new_tensor([(1, *rest) for rest in itertools.product((1, -1), repeat=self.n - 1)])
        self.vertices = torch.diag_embed(signs)
        parts = self.vertices.split(_ORTHANTS_AT_ONCE)
        self.bounds = torch.cat([self._pair_bounds(part[:, :, None], part[:, None]) for part in parts])
        self.levels: list[Tensor] = []
        self.cells = len(signs)
        self.closed_lower = torch.inf
        self.value = torch.inf
        self.direction = self.vertices[0, 0]
        self._offer_witness(self.vertices[0], self.bounds[0].diagonal())

    def _pair_bounds(self, u: Tensor, v: Tensor) -> Tensor:
        """The largest γ that each pair of vertices allows."""
        products = (u[..., :, None] * v[..., None, :]).flatten(-2)
        matrices = (products @ self.matrix).unflatten(-1, (self.m, self.m))
        lowest = safe_lowest(eigvalsh(matrices), self.error)
        overlap = (u * v).sum(-1)
        bound = lowest / overlap
        bound = bound - _QUOTIENT_SAFETY * (self.n + self.m**2) * EPS * bound.abs()
        if_orthogonal = torch.where(lowest >= 0, torch.inf, -torch.inf)  # γ drops out of the test
        return torch.where(overlap > 0, bound, if_orthogonal)

    def _offer_witness(self, vertices: Tensor, values: Tensor) -> None:
        if float(values.min()) < self.value:
            self.value = float(values.min())
            self.direction = vertices[values.argmin()]

    @property
    def lower(self) -> float:
        return min(self.closed_lower, float(self.bounds.min()))

    def proof(self) -> Tensor:
        """The cuts of all generations, `(nodes, 2)`."""
        leaves = torch.full((len(self.vertices), 2), -1, dtype=torch.int8, device=self.vertices.device)
        return torch.cat([*self.levels, leaves])

    def witness(self) -> tuple[Tensor, Tensor]:
        """The `(x, y)` that attains `value`."""
        short = self.direction / self.direction.norm()
        acoustic = (torch.outer(short, short).flatten() @ self.matrix).view(self.m, self.m)
        _, vectors = eigh(acoustic)
        long = vectors[:, 0]
        return (short, long) if self.swapped else (long, short)

    def _bisect(self, vertices: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The longest edge of each cone, and the vertices and the pairs' bounds of the two halves."""
        unit = vertices / vertices.norm(dim=2, keepdim=True)
        edge = (unit[:, :, None] - unit[:, None]).square().sum(3).flatten(1).argmax(1)
        edges = torch.stack([edge // self.n, edge % self.n], 1)
        middle = vertices.take_along_dim(edges[..., None], 1).mean(1, keepdim=True)
        fresh = self._pair_bounds(middle, torch.cat([vertices, middle], 1))
        self._offer_witness(middle[:, 0], fresh[:, -1])

        # Only the row and the column of the vertex that moved have new bounds.
        moved = torch.arange(self.n, device=edges.device) == edges[..., None]  # (cones, child, vertex)
        row = torch.where(moved, fresh[:, None, -1:], fresh[:, None, :-1])
        bounds = torch.where(moved[..., None], row[:, :, None], bounds[:, None])
        bounds = torch.where(moved[:, :, None], row[..., None], bounds)
        vertices = torch.where(moved[..., None], middle[:, None], vertices[:, None])
        return edges, vertices.flatten(0, 1), bounds.flatten(0, 1)

    def refine(self, goal: float, width: float, max_cells: int, deadline: Deadline) -> None:
        """Bisect until every cone reaches `goal` or comes within `width` of `value`, or a limit is met."""
        while True:
            lower = self.bounds.flatten(1).amin(1)
            cut = lower < min(goal, self.value - _NEARLY_ALL * width)
            index = cut.nonzero()[:, 0]
            is_too_large = _BYTES_A_PAIR * len(index) * self.n**2 > MEMORY_LIMIT
            if len(index) == 0 or self.cells + len(index) > max_cells or is_too_large:
                return
            parts = []
            bytes_each = 32 * (self.n + 1) * (self.m**2 + self.n**2)
            for part in chunks(len(index), bytes_each, _CHUNK_BYTES):
                if deadline.passed():
                    return
                parts.append(self._bisect(self.vertices[index[part]], self.bounds[index[part]]))
            edges, vertices, bounds = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
            if (vertices * _FINEST_VERTEX).frac().any():
                return
            level = torch.full((len(cut), 2), -1, dtype=torch.int8, device=cut.device)
            self.levels.append(level.index_copy(0, index, edges.to(torch.int8)))
            self.closed_lower = min(self.closed_lower, float(lower.masked_fill(cut, torch.inf).min()))
            self.vertices = vertices
            self.bounds = bounds
            self.cells = self.cells + len(index)


@full_precision_eager
@torch.no_grad()
def branch_and_bound(
    A: FormLike, *, tol: float = 1e-6, max_cells: int = MAX_CELLS, time_limit: float | None = 60.0, seed: int = 0
) -> BranchBracket:
    """Bracket the smallest M-eigenvalue of `A`, `(..., m, n, m, n)`, by subdividing the smaller sphere.

    It suits `min(m, n) <= 5` and isolated minimisers; a continuum of them, as under isotropy, needs `sos`.
    `guarantee` is the width of the bracket. If it is not `closed`, `lower` is still valid.

    Args:
        A: `(..., m, n, m, n)`.
        tol: the width to reach, relative to the largest entry.
        max_cells: the most cones for one tensor.
        time_limit: in seconds, for the whole batch.
        seed: of the local search that gives the first upper bound.

    Returns:
        A `Bracket` of the minimum, and whether it is `closed`.

    Example:
        >>> bracket = tb.bounds.branch_and_bound(tb.gallery.quartz())
        >>> bool(29.49 < bracket.lower <= bracket.upper < 29.50)
        True
    """
    require_nonnegative(tol, "tol")
    require_count(max_cells, "max_cells")
    batch = Scaled(A)
    deadline = Deadline(time_limit)
    m = batch.form.m
    n = batch.form.n
    request = Arguments(seed=seed).checked()
    if min(m, n) > MAX_SIDE:
        raise TooLargeError(
            f"Branch and bound at ({m}, {n}) starts from 2^{min(m, n) - 1} cones and would never close; the "
            f"limit is min(m, n) = {MAX_SIDE}. Use bounds.sos or certify."
        )

    def solve(form: Form) -> dict[str, Tensor]:
        entries, error = densify(form)
        timed = replace(request, deadline=deadline.fraction_of_time(TIME_FOR_SEARCH, MIN_STAGE_SECONDS))
        pair = eigenpair(form, search(DenseForm(entries), timed).winner)
        lower = safe_lowest(eigvalsh(unfolded(entries)), error)
        x = pair.x.clone()
        y = pair.y.clone()
        cells = torch.zeros_like(lower, dtype=torch.long)
        for row, (upper, width) in enumerate(zip(pair.value.tolist(), (tol * form.scale).tolist(), strict=True)):
            if lower[row] >= upper - width or deadline.passed():
                continue
            cones = Cones(entries[row], error[row])
            cones.refine(upper - _NEARLY_ALL * width, width, max_cells, deadline)
            lower[row] = max(cones.lower, float(lower[row]))
            cells[row] = cones.cells
            if cones.value < upper - width / WITNESS_DIVISOR:
                x[row], y[row] = cones.witness()
        gap = (form(x, y) - lower).clamp_min(0)
        return {"lower": lower, "x": x, "y": y, "guarantee": gap, "cells": cells, "closed": gap <= tol * form.scale}

    found = batch.solve(solve, dense_bytes(batch.form, copies=8), "branch_and_bound")
    return batch.bracket(BranchBracket, found, cells=batch.shaped(found["cells"]), closed=batch.shaped(found["closed"]))
