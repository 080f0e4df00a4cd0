"""The search of a tensor that has changed a little since its last answer."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.runs import Runs, SearchResult
from torchbiq.eigen.search import search
from torchbiq.eigen.small import newton
from torchbiq.eigen.starts import random_starts
from torchbiq.forms import Form

RIVALS = 11  # with the last answer and the default of fresh points, sixteen starts
# Random starts when a rival takes the lead, which in training it does at most steps. With none, a new minimum goes
# unseen at one step in seven; with these, as rarely as with a full search.
_SCOUTS = 32
_SAME_BASIN = 0.8  # the overlap above which two points count as one
_MOST_COMPARED = 128  # of the lowest runs, since all pairs of them are


def _overlaps(first: Tensor, second: Tensor, sizes: tuple[int, int]) -> Tensor:
    """`|x·x'| |y·y'|` for all pairs of points `(P, a, d)` and `(P, b, d)`."""
    x, y = first.split(sizes, -1)
    other_x, other_y = second.split(sizes, -1)
    return ((x @ other_x.mT) * (y @ other_y.mT)).abs()


def _rivals(searches: list[SearchResult], sizes: tuple[int, int], sign: int) -> Tensor:
    """The lowest points `(P, K, d)` of some searches that lie in basins of their own, after the very lowest.

    Training that raises one minimum soon ties it with others, and any of those may be the next to lead.
    """
    parts = [runs for found in searches for runs in (found.winner, found.every) if runs is not None]
    runs = Runs.joined(parts, 1)
    order = (sign * runs.value).argsort(dim=1, stable=True)[:, :_MOST_COMPARED]
    points = runs.take(order).point.float()
    repeated = (_overlaps(points, points, sizes) > _SAME_BASIN).tril(-1).any(2)
    places = torch.arange(1, RIVALS + 1, device=points.device) % points.shape[1]
    return points.take_along_dim(repeated.argsort(dim=1, stable=True)[:, places, None], 1)


def track(form: Form, known: Tensor | None, request: SearchOptions, fresh_count: int) -> tuple[Runs, Tensor | None]:
    """The winning run of each tensor, and its rivals, from the last answer and its rivals, `(P, 1 + K, m + n)`."""
    sizes = (form.m, form.n)
    sign = request.sign
    if set(sizes) <= set(newton.SIZES):
        return search(form, request).winner, None
    request = replace(request, keep=Retain.SCREENED)
    if known is None:
        found = search(form, request)
        return found.winner, _rivals([found], sizes, sign)

    fresh = random_starts(sizes, fresh_count, request.seed, known).expand(len(known), -1, -1)
    warm = search(form, replace(request, starts=torch.cat([known, fresh], 1), warm=True))
    winner = warm.winner
    rivals = _rivals([warm], sizes, sign)

    # An answer in a new basin shows that others may be unknown too. One that a rival has overtaken shows less.
    is_near = _overlaps(winner.point, known, sizes)[:, 0] > _SAME_BASIN
    is_new = ~is_near.any(1)
    is_overtaken = ~is_near[:, 0] & ~is_new
    for jumped, starts in ((is_new, None), (is_overtaken, _SCOUTS)):
        rows = jumped.nonzero()[:, 0]
        if len(rows) == 0:
            continue
        both = [warm.rows(rows), search(form.flatten().select(rows), replace(request, starts=starts))]
        pair = Runs.joined([found.winner for found in both], 1)
        winner = winner.with_rows(rows, pair.take((sign * pair.value).argmin(1, keepdim=True)))
        rivals = rivals.index_copy(0, rows, _rivals(both, sizes, sign))
    return winner, rivals
