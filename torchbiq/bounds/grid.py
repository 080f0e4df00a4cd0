"""Sampling the smaller sphere on a simplex grid: Ling et al. section 3.3.

At each grid point y the best x is an eigenvector, so the lowest of those eigenvalues is an upper bound. The grid's
spacing and the range of f say how far below it the minimum can lie.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbiq._checks import TooLargeError, require_count
from torchbiq._linalg import eigh, eigvalsh
from torchbiq._memory import CHUNK_BYTES
from torchbiq._precision import full_precision_eager
from torchbiq.bounds.bilinear import operator
from torchbiq.bounds.bracket import Bracket, Scaled, dense_bytes, densify, safe_lowest, smaller_side_last
from torchbiq.bounds.unfolding import value_range
from torchbiq.forms import Form, FormLike
from torchbiq.forms.unfolding import unfolded

#: The most points for one tensor whose larger side is up to `_SMALL_SIDE`. Beyond it the limit falls with the square.
MAX_POINTS = 20_000_000
_SMALL_SIDE = 10
_COARSEST = 0.99  # of the range; a grid that may miss more says nothing beyond the unfolding
_ERROR_GROWTH = 400  # the bound multiplies errors by up to 1 / (1 - _COARSEST), and this is four times that


def grid_size(n: int, resolution: int) -> int:
    """The points with every `y[j]²` a multiple of `1/resolution`, counted once for each ±y."""
    total = 0
    for nonzeros in range(1, min(n, resolution) + 1):
        supports = math.comb(n, nonzeros)
        compositions = math.comb(resolution - 1, nonzeros - 1)
        signs = 2 ** (nonzeros - 1)
        total += supports * compositions * signs
    return total


def _points(n: int, resolution: int, at_once: int, like: Tensor) -> Iterator[Tensor]:
    """Those points, about `at_once` at a time."""
    for size in range(1, min(n, resolution) + 1):
        signs = like.new_tensor([(1, *rest) for rest in itertools.product((1, -1), repeat=size - 1)])
        layouts = (
            (*support, 0, *cuts, resolution)
            for support in itertools.combinations(range(n), size)
            for cuts in itertools.combinations(range(1, resolution) if size > 1 else (), size - 1)
        )
        while rows := list(itertools.islice(layouts, max(1, at_once // len(signs)))):
            table = torch.tensor(rows, device=like.device)
            supports = table[:, None, :size]
            squares = table[:, size:].diff().to(like) / resolution
            entries = squares.sqrt()[:, None] * signs
            points = like.new_zeros(*entries.shape[:2], n).scatter(2, supports.expand_as(entries), entries)
            yield from points.flatten(0, 1).split(at_once)


def _solve(form: Form, resolution: int) -> dict[str, Tensor]:
    entries, error = densify(form)
    matrix = operator(smaller_side_last(entries))
    m = max(form.m, form.n)
    n = min(form.m, form.n)
    best = torch.full_like(error, torch.inf)
    y = error.new_zeros(len(error), n)
    bytes_per_point = 32 * m * m * max(1, len(error))
    for points in _points(n, resolution, max(1, CHUNK_BYTES // bytes_per_point), error):
        acoustic = (points[:, :, None] * points[:, None]).flatten(1) @ matrix.mT
        values = safe_lowest(eigvalsh(acoustic.unflatten(2, (m, m))), (n * n + 4) * error[:, None])
        value, index = values.min(1)
        y = torch.where((value < best)[:, None], points[index], y)
        best = torch.minimum(value, best)
    acoustic = matrix @ (y[:, :, None] * y[:, None]).flatten(1)[..., None]
    _, vectors = eigh(acoustic.view(-1, m, m))
    x = vectors[..., 0]

    # Rounding the squares of a minimiser to the grid moves it by a squared distance of at most n/(2d), and
    # so raises f by at most sin² of that angle times the range. The paper's 1/d is too small for large n.
    distance = min(n / (2 * resolution), 2) if n > 1 else 0
    fraction = distance * (1 - distance / 4)
    lowest, largest = value_range(eigvalsh(unfolded(entries)), error)
    lower = lowest
    if fraction <= _COARSEST:
        missed = fraction / (1 - fraction) * (largest - best)
        lower = torch.maximum(lowest, best - missed - _ERROR_GROWTH * error)
    if form.m < form.n:
        x, y = y, x
    return {"lower": lower, "x": x, "y": y, "guarantee": fraction * (largest - lowest)}


@full_precision_eager
@torch.no_grad()
def grid(A: FormLike, resolution: int) -> Bracket:
    """Minimise exactly over the larger sphere at every grid point, in every sign pattern, of the smaller one.

    With `n = min(m, n)` and `d = resolution`, `upper - minimum <= n/(2d) (maximum - minimum)`. `guarantee` is
    that, with the unfolding's range for `maximum - minimum`.

    Args:
        A: `(..., m, n, m, n)`.
        resolution: the squares of a grid point's entries are multiples of `1/resolution`.

    Returns:
        A `Bracket` of the minimum, with the best grid point as `x`, `y`.

    Example:
        >>> bracket = tb.bounds.grid(tb.gallery.quartz(), resolution=50)
        >>> bool(bracket.lower < 29.49 < bracket.upper < 30)
        True
    """
    resolution = require_count(resolution, "resolution")
    batch = Scaled(A)
    m = max(batch.form.m, batch.form.n)
    n = min(batch.form.m, batch.form.n)
    count = grid_size(n, resolution)
    limit = MAX_POINTS * _SMALL_SIDE**2 // max(m, _SMALL_SIDE) ** 2
    if count > limit:
        shown = f"{count}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"
        raise TooLargeError(
            f"A grid of resolution {resolution} in {n} dimensions has {shown} points, above the limit of {limit}. "
            "Use a lower resolution, or bounds.branch_and_bound, which refines only where it must."
        )
    found = batch.solve(lambda form: _solve(form, resolution), dense_bytes(batch.form, copies=8), "grid")
    return batch.bracket(Bracket, found)
