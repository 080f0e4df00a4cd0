"""The search of a tensor that has changed a little since its last answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbiq._operators import operator, own_copies
from torchbiq._precision import full_precision_eager
from torchbiq._torch_compat import require_untraced
from torchbiq.eigen import captured
from torchbiq.eigen.backends import placement
from torchbiq.eigen.biquadratic import MEigenpair, eigenpair
from torchbiq.eigen.custom_ops import Outcome
from torchbiq.eigen.options import Arguments, Retain, SearchOptions
from torchbiq.eigen.runs import Runs, SearchResult
from torchbiq.eigen.search import search
from torchbiq.eigen.small import newton
from torchbiq.eigen.starts import random_starts
from torchbiq.forms import Form, FormLike, as_form
from torchbiq.forms.packed import Packed, is_captured

_RIVALS = 11  # with the last answer and the default of fresh points, sixteen starts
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
    places = torch.arange(1, _RIVALS + 1, device=points.device) % points.shape[1]
    return points.take_along_dim(repeated.argsort(dim=1, stable=True)[:, places, None], 1)


def _rival_count(sizes: tuple[int, int]) -> int:
    """None for the smallest sizes, whose full search is the faster."""
    return 0 if sizes[0] in newton.SIZES and sizes[1] in newton.SIZES else _RIVALS


def _known_points(form: Form, last: Sequence[Tensor]) -> Tensor | None:
    """`last` as `(P, 1 + K, m + n)`, if it fits the form. Zeros stand for no answer."""
    batch = form.batch_shape
    fits = [(block.shape[:-2], block.shape[-1]) for block in last] == [(batch, form.m), (batch, form.n)]
    if not (fits and last[0].any()):
        return None
    return torch.cat(list(last), -1).to(form.device, torch.float64).reshape(batch.numel(), -1, form.m + form.n)


def _track(form: Form, last: Sequence[Tensor], request: SearchOptions, fresh_count: int) -> tuple[Runs, Tensor]:
    """The winning run of each tensor, and its rivals, `(P, K, m + n)`."""
    if _rival_count((form.m, form.n)) == 0:
        winner = search(form, request).winner
        return winner, winner.point[:, :0].float()
    request = replace(request, keep=Retain.SCREENED)
    place = placement.of_search(form, request)  # by the full search, which any call may need
    winner, rivals = _with_rivals(form.to(place), last, request, fresh_count)
    return winner.to(form.device), rivals.to(form.device)


def _with_rivals(form: Form, last: Sequence[Tensor], request: SearchOptions, fresh_count: int) -> tuple[Runs, Tensor]:
    sizes = (form.m, form.n)
    sign = request.sign
    known = _known_points(form, last)
    if known is None:
        found = search(form, request)
        return found.winner, _rivals([found], sizes, sign)

    fresh = random_starts(sizes, fresh_count, request.seed, known).expand(len(known), -1, -1)
    warm = search(form, replace(request, starts=torch.cat([known, fresh], 1), warm=True))
    winner = warm.winner
    rivals = _rivals([warm], sizes, sign)

    # An answer that has left its basin may have left those of the rivals too, so it is searched in full. That holds
    # even if a rival has taken the lead: with fewer starts then, a lower minimum goes unseen at up to one step in six.
    overlap = _overlaps(winner.point, known[:, :1], sizes).flatten()
    jumped = (overlap <= _SAME_BASIN).nonzero()[:, 0]
    if len(jumped) == 0:
        return winner, rivals
    both = [warm.rows(jumped), search(form.flatten().select(jumped), request)]
    pair = Runs.joined([found.winner for found in both], 1)
    winner = winner.with_rows(jumped, pair.take((sign * pair.value).argmin(1, keepdim=True)))
    return winner, rivals.index_copy(0, jumped, _rivals(both, sizes, sign))


def _run(
    stored: list[Tensor], unrounded: list[Tensor], last: list[Tensor], calls: Tensor, which: str, fresh: int, seed: int
) -> tuple[Tensor, ...]:
    form = Packed(stored, unrounded).form()
    winner, rivals = _track(form, last, Arguments(which, seed=seed + int(calls)).checked(), fresh)
    return *captured.outcome_of(winner, form), *own_copies([rivals])


def _fake(stored: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    outcome = captured.empty_outcome(stored)
    count, width = outcome.point.shape
    rivals = outcome.point.new_empty(count, _rival_count(Packed(stored, []).sizes), width, dtype=torch.float32)
    return *outcome, rivals


_TRACK = operator(
    "track_m_eig",
    f"({captured.PACKED}, Tensor[] last, Tensor calls, str which, SymInt fresh, SymInt seed)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _run,
    _fake,
)


@full_precision_eager
def _eager_pair(
    A: FormLike, last: list[Tensor], calls: Tensor, which: str, fresh: int, seed: int
) -> tuple[MEigenpair, Tensor]:
    form = as_form(A)
    require_untraced(form.tensors, "A sparse or factored form")
    winner, rivals = _track(form.detach(), last, Arguments(which, seed=seed + int(calls)).checked(), fresh)
    return eigenpair(form, winner), rivals


def tracked_pair(
    A: Any, last: list[Tensor], calls: Tensor, which: str, fresh: int, seed: int
) -> tuple[MEigenpair, Tensor]:
    """The extreme pair of `A`, and its rivals, `(..., K, m + n)`.

    Args:
        A: as for `m_eig`.
        last: x and y of the last answer and its rivals, `(..., 1 + K, m)` and `(..., 1 + K, n)`; or nothing.
        calls: so far, `()`. Each call draws other starts.
        which, fresh, seed: as for `nn.MEigenvalue`.
    """
    if is_captured(A):
        packed = Packed.of(A)
        *outcome, rivals = _TRACK(*packed.detach(), last, calls, which, fresh, seed)
        pair = MEigenpair(**captured.pair_fields(packed, Outcome(*outcome)))
    else:
        pair, rivals = _eager_pair(A, last, calls, which, fresh, seed)
    return pair, rivals.reshape(pair.value.shape + rivals.shape[1:]).to(pair.value.dtype)
