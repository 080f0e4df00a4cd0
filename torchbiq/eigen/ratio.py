"""The extreme of `A(x, y) / B(x, y)`, by Dinkelbach's method.

With B positive, a point at which `A - t B` is negative has a ratio below t. So each search of that pencil, by the
usual routes and backends, gives the next t, and these converge as Newton's method does.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torchbiq._checks import locate
from torchbiq.eigen.backends import placement
from torchbiq.eigen.factored import ratio as factored
from torchbiq.eigen.factored.finish import finish
from torchbiq.eigen.gradients import differentiable
from torchbiq.eigen.multistart import Elimination
from torchbiq.eigen.options import VALUE_ROUNDING, SearchOptions
from torchbiq.eigen.runs import Runs
from torchbiq.eigen.search import choose_route, find_extreme
from torchbiq.eigen.starts import random_starts
from torchbiq.eigen.variables import MOST_WHITENED, Changed, can_be_dense, in_units_of, whitened
from torchbiq.forms import DenseForm, FactoredForm, Form
from torchbiq.forms.arithmetic import stored_multiple, stored_sum
from torchbiq.forms.floating_point import EPS, divisor
from torchbiq.forms.kernel import Kernel
from torchbiq.forms.squares import SumOfSquares
from torchbiq.optim.loop import Status

# Convergence is superlinear, so these only bound the loops.
_SEARCHES = 20  # from all starts
_STEPS = 100  # between two of those, from the best point
_ZERO = 64 * EPS  # of B's entries: a value that only rounding keeps from 0
_RATIO_NOISE = 16 * EPS  # of the entries, for each variable
_WELL_CONDITIONED = 1e-6  # B needs no whitening if its least value is above this fraction of its entries
_LOST_BY_WHITENING = 1e-9  # of the whitened entries: a smaller ratio keeps fewer than seven digits
_STARTS_FOR_ZEROS = 64  # of a sum of squares: too few samples leave zeros that most starts reach
_TIME_FOR_CHECK = 0.25  # of a time limit, for checking B; the ratio itself takes several searches


def _rows(form: Form, rows: Tensor) -> Form:
    if len(rows) == form.batch_shape[0]:
        return form
    return form.select(rows)


def _at(form: Form, point: Tensor) -> Tensor:
    return form._evaluate(*point.split((form.m, form.n), -1))


def _share_factors(A: Form, B: Form) -> bool:
    return isinstance(A, FactoredForm) and isinstance(B, FactoredForm) and A.factors.is_set_to(B.factors)


def _pencil(A: Form, B: Form, ratio: Tensor) -> Form:
    if not _share_factors(A, B):
        return stored_sum(A, stored_multiple(B, -ratio))
    A, B = cast(list[FactoredForm], [A, B])
    shift = torch.zeros_like(ratio)  # these are one sample, weighted two ways
    if A.shift is not None:
        shift = shift + A.shift
    if B.shift is not None:
        shift = shift - ratio * B.shift
    pencil = FactoredForm._unchecked(A.factors, A.weights - ratio[:, None] * B.weights, shift)
    pencil._require_in_range()
    return pencil


def _is_sum_of_squares(form: Form) -> bool:
    return isinstance(form, SumOfSquares) and factored.is_sum_of_squares(form)


def _floor(form: Form) -> Tensor:
    """A bound `(P,)` on a flat batch, over its entries, that needs no search: the shift of a sum of squares, or 0."""
    if isinstance(form, FactoredForm) and form.shift is not None and (form.weights >= 0).all():
        return form.shift / divisor(form.magnitude)
    return torch.zeros_like(form.exemplar)


def require_positive(B: Form, request: SearchOptions) -> Tensor:
    """Refuse a batch of any shape in which a local search finds a value of 0, to rounding, or below.

    Returns:
        The least value that was seen, or a bound below it, over the entries, `(P,)`. Both are in B's own units.
    """
    given = B.precise().flatten()
    floor = _floor(given)
    if (floor > _ZERO).all():
        return floor
    changed = in_units_of(given, given)
    flat = given if changed is None else changed.forms[0]
    check = SearchOptions(
        seed=request.seed, backend=request.backend, deadline=request.deadline.fraction_of_time(_TIME_FOR_CHECK)
    )
    if _is_sum_of_squares(flat):
        check = replace(check, most_starts=_STARTS_FOR_ZEROS)
    found = find_extreme(flat, check).winner
    bad = found.value[:, 0] <= _ZERO * flat.magnitude
    if bad.any():
        point = found.point if changed is None else changed.to_old.of(found.point)
        raise ValueError(
            f"B must be positive, but it takes the value {_at(given, point[:, 0])[bad][0]:.3g} beside entries of "
            f"{given.magnitude[bad][0]:.3g}{locate(bad.view(B.batch_shape))}. A covariance of fewer than m + n "
            "samples, or with an entry that never varies, needs covariance(samples, shrinkage='auto')."
        )
    return found.value[:, 0] / flat.magnitude


def _ratio_at(A: Form, B: Form, point: Tensor) -> Tensor:
    """At points `(P, 1, d)`, as `(P, 1)`."""
    return (_at(A, point[:, 0]) / _at(B, point[:, 0]))[:, None]


def _search(pencil: Form, request: SearchOptions) -> Runs:
    return find_extreme(pencil, request).winner


def _polish(pencil: Form, request: SearchOptions) -> Runs:
    return finish(cast(FactoredForm, pencil), cast(Tensor, request.starts), request, elimination=Elimination.NEVER)


def _sweeps_serve(A: FactoredForm, B: FactoredForm, request: SearchOptions) -> bool:
    """Whether a difference of these forms, which share their factors, would be searched by sweeps."""
    difference = FactoredForm._unchecked(A.factors, request.sign * (A.weights - B.weights))
    return choose_route(difference, replace(request, sign=1)).picks_own_starts


def _after(changed: Changed, solve: Callable[[Form, Form, SearchOptions], Runs], request: SearchOptions) -> Runs:
    """Solve in the new variables, and return the point in the old."""
    if isinstance(request.starts, Tensor):
        request = replace(request, starts=changed.to_new.of(request.starts))
    A, B = changed.forms
    runs = solve(A, B, request)
    return replace(runs, point=changed.to_old.of(runs.point))


def find_ratio(A: Form, B: Form, request: SearchOptions, least_of_B: Tensor) -> Runs:
    """The winning runs of flat float64 batches. The search is the same in any units of the rows and columns."""
    place = placement.of_search(A, request)
    if place != A.device and place == placement.of_search(B, request):
        return find_ratio(A.to(place), B.to(place), request.to(place), least_of_B.to(place)).to(A.device)
    solve = functools.partial(_in_like_units, is_well_conditioned=bool((least_of_B > _WELL_CONDITIONED).all()))
    is_shrunk = (_floor(B) > _WELL_CONDITIONED).all()  # toward an identity, which has fixed the units
    changed = None if is_shrunk else in_units_of(B, A, B)
    if changed is None:
        return solve(A, B, request)
    if _share_factors(A, B) and all(form.held_entries is None for form in changed.forms):
        first, second = cast(list[FactoredForm], changed.forms)
        second.factors = first.factors
    return _after(changed, solve, request)


def _in_like_units(A: Form, B: Form, request: SearchOptions, is_well_conditioned: bool) -> Runs:
    if isinstance(A, FactoredForm) and isinstance(B, FactoredForm):
        A, B = factored.on_shared_factors(A, B)
        if (A.m * A.n > MOST_WHITENED or is_well_conditioned) and _sweeps_serve(A, B, request):
            if factored.is_sum_of_squares(A) and factored.is_sum_of_squares(B):
                return _dinkelbach(A, B, replace(request, starts=factored.candidates(A, B, request)), _polish)
            return _dinkelbach(A, B, request)
    if not can_be_dense(A, B):
        return _dinkelbach(A, B, request)
    dense = [DenseForm(form.to_dense()) for form in (A, B)]
    changed = whitened(*dense)
    if changed is None:
        return _dinkelbach(dense[0], dense[1], request)
    runs = _after(changed, _dinkelbach, request)
    runs = replace(runs, value=_ratio_at(A, B, runs.point))

    # Whitening B can spread A so widely that a ratio near 0 is lost in its rounding. The old variables still hold it.
    above, below = (form.magnitude for form in changed.forms)
    rows = (runs.value[:, 0].abs() * below < _LOST_BY_WHITENING * above).nonzero()[:, 0]
    if len(rows) == 0 or request.tol is not None or request.deadline.passed():
        return runs
    to_rounding = replace(request, starts=runs.point[rows], tol=VALUE_ROUNDING)
    again = _dinkelbach(_rows(dense[0], rows), _rows(dense[1], rows), to_rounding)
    gain = request.sign * (runs.value[rows] - again.value)[:, 0]
    is_better = (gain > 0) & (again.status[:, 0] == int(Status.CONVERGED))
    return runs.with_rows(rows[is_better], again.rows(is_better))


def _dinkelbach(
    A: Form, B: Form, request: SearchOptions, search: Callable[[Form, SearchOptions], Runs] = _search
) -> Runs:
    count = A.batch_shape[0]
    starts = request.starts
    if isinstance(starts, Tensor):
        first = starts[:, 0]
    else:
        first = random_starts((A.m, A.n), 1, request.seed, A.magnitude)[0]
    point = first.expand(count, -1)[:, None].clone()
    value = _ratio_at(A, B, point)
    steps = point.new_zeros(count, 1, dtype=torch.long)
    best = Runs(point, value, torch.full_like(value, torch.inf), torch.full_like(steps, Status.MAX_ITER), steps)

    def advance(rows: Tensor, starts: Tensor | int | None) -> Tensor:
        """Search the pencils of these rows, and return those whose ratio improved by more than rounding."""
        nonlocal best
        a = _rows(A, rows)
        b = _rows(B, rows)
        old = best.rows(rows)
        own = replace(request, starts=starts).of_rows(rows)
        found = search(_pencil(a, b, old.value[:, 0]), own)
        below = _at(b, found.point[:, 0])[:, None]
        if not (below > 0).all():
            raise ValueError(f"B must be positive, but the search met the value {below.min():.3g}.")
        ratio = _at(a, found.point[:, 0])[:, None] / below

        terms = a.magnitude[:, None] + ratio.abs() * b.magnitude[:, None]
        noise = _RATIO_NOISE * terms * (a.m + a.n) / below
        gain = request.sign * (old.value - ratio)
        as_sure = (found.status == int(Status.CONVERGED)) | (old.status != int(Status.CONVERGED))
        kept = (gain > noise) | ((gain >= -noise) & as_sure)
        new = Runs(found.point, ratio, found.residual / below, found.status, old.iterations + found.iterations)
        best = best.with_rows(rows[kept[:, 0]], new.rows(kept[:, 0]))
        return rows[(gain > noise)[:, 0]]

    rows = torch.arange(count, device=point.device)
    for _ in range(_SEARCHES):  # until one from all starts finds nothing better
        if len(rows) == 0:
            break
        moving = advance(rows, starts)
        if request.deadline.passed():
            break
        rows = moving
        for _ in range(_STEPS):
            if len(moving) == 0 or request.deadline.passed():
                break
            moving = advance(moving, best.point)
        if isinstance(starts, Tensor) and starts.shape[1] == 1:  # a single start has no rival to try again
            if not request.deadline.passed():
                rows = moving
            break
    return replace(best, status=best.status.index_fill(0, rows, Status.MAX_ITER))


@dataclass
class _Ratio:
    """Two forms as a function of the tensors that they store, at their stationary `point`."""

    A: Form
    B: Form
    point: Tensor

    def _forms(self, tensors: Sequence[Tensor]) -> tuple[Form, Form]:
        count = len(self.A.tensors)
        return self.A.with_tensors(tensors[:count]), self.B.with_tensors(tensors[count:])

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        A, B = (form._cast(point.dtype) for form in self._forms(tensors))
        return _at(A, point) / _at(B, point)

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        """That of `(A - t B) / B(point)`, which has the ratio's Hessian there."""
        A, B = (form.precise() for form in self._forms(tensors))
        below = _at(B, self.point)
        return stored_multiple(_pencil(A, B, _at(A, self.point) / below), 1 / below).kernel()


def attach_gradients(A: Form, B: Form, value: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
    """A ratio `(P,)` and its point `(P, d)`, joined to the autograd graph of flat forms."""
    return differentiable(_Ratio(A.detach(), B.detach(), point), [*A.tensors, *B.tensors], value, point)
