"""Sum-of-squares bounds: the first order, Ling et al. (4.2), and the hierarchy (3.6) and (3.9)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbiq._checks import TooLargeError, require_count, require_nonnegative
from torchbiq._linalg import eigvalsh
from torchbiq._precision import full_precision_eager
from torchbiq._progress import MIN_STAGE_SECONDS, Deadline
from torchbiq.bounds.bracket import TIME_FOR_SEARCH, Bracket, Scaled, dense_twin, densify
from torchbiq.bounds.sdp.gram import gram_size
from torchbiq.bounds.sdp.relaxation import MAX_GRAM_SIZE, ROUGH_PROGRESS, Relaxation, Target
from torchbiq.bounds.unfolding import value_range
from torchbiq.eigen.biquadratic import eigenpair
from torchbiq.eigen.options import Arguments
from torchbiq.eigen.search import search
from torchbiq.forms import DenseForm, Form, FormLike
from torchbiq.forms.unfolding import unfolded

_MAX_ORDER = 100  # that `verify` looks for; beyond it the multinomial coefficients near the range of float64
_TIME_FOR_LOWER_ORDER = 0.3  # of what is left


@dataclass(frozen=True, repr=False)
class SOSBracket(Bracket):
    """A Bracket with the squares that prove it.

    Attributes:
        squares: `(..., K, m, n)` for order 0, with `f(x, y) = lower |x|² |y|² + Σ_k (xᵀ squares[k] y)²`
            (Theorem 4.1 i). For a higher order, the smaller side's axis runs over its monomials of degree
            `order + 1`, in the order of `itertools.combinations_with_replacement`.
        error_bound: the most by which the relaxation can lie below the minimum (Theorems 3.4 and 3.6),
            `(...)`. It is inf for orders too low for the theorem.
        converged: whether `lower` is within `tol` of the relaxation's value, `(...)`. It is valid either way.
    """

    squares: Tensor
    error_bound: Tensor
    converged: Tensor


def require_gram_size(m: int, n: int, order: int) -> None:
    size = gram_size(max(m, n), min(m, n), order)
    if size > MAX_GRAM_SIZE or order > _MAX_ORDER:
        shown = f"{size}" if size < 10**15 else f"1e{math.log10(size):.0f}"
        raise TooLargeError(
            f"The SOS bound of order {order} at ({m}, {n}) needs a Gram matrix of {shown} × {shown}; the limits "
            f"are {MAX_GRAM_SIZE} rows and order {_MAX_ORDER}. Use a lower order, bounds.unfolding or certify."
        )


def hierarchy_error(side: int, order: int) -> float:
    """Theorem 3.4's bound on `(minimum - relaxation) / (maximum - minimum)`; inf where it says nothing."""
    room = (2 * order + side + 4) * math.log(2) - 6 * side
    return 6 * side / room if room > 0 else math.inf


@full_precision_eager
@torch.no_grad()
def sos(
    A: FormLike,
    order: int = 0,
    *,
    tol: float = 1e-7,
    max_iter: int | None = None,
    time_limit: float | None = 600.0,
    seed: int = 0,
) -> SOSBracket:
    """The largest γ for which `|v|^(2 order) (f - γ |x|² |y|²)` is a sum of squares, v being the shorter of x and y.

    Each order starts from the proof of the one below, so a higher order is never weaker.
    The solver starts from a local minimiser, and its bound is valid whenever time, `max_iter` or Ctrl-C stops it.
    `upper` is the better of that minimiser and the polished SVD rounding. `guarantee` is that of Theorem 4.2,
    `(1 - 1/min(m, n)) (λmax(B) - lower)`.

    Args:
        A: `(..., m, n, m, n)`.
        order: 0 is the relaxation (4.2), which is exact if `min(m, n) <= 2`.
        tol: the accuracy of the bound, relative to the largest entry.
        max_iter: the most iterations of the solver.
        time_limit: in seconds, for the whole batch.
        seed: of the local search.

    Returns:
        A `Bracket` of the minimum, with the `squares` that prove `lower` and whether the solver `converged`.

    Example:
        >>> round(tb.bounds.sos(tb.gallery.choi()).lower.item(), 3)  # its minimum is 0, but it is no sum of squares
        -0.097
    """
    order = require_count(order, "order", least=0)
    deadline = Deadline(time_limit)
    require_nonnegative(tol, "tol")
    if max_iter is not None:
        require_count(max_iter, "max_iter", least=0)
    batch = Scaled(A)
    request = Arguments(seed=seed).checked()
    m = batch.form.m
    n = batch.form.n
    require_gram_size(m, n, order)

    def solve(form: Form) -> dict[str, Tensor]:
        entries, error = densify(form)
        form = dense_twin(form, entries)
        timed = replace(request, deadline=deadline.fraction_of_time(TIME_FOR_SEARCH, MIN_STAGE_SECONDS))
        pair = eigenpair(form, search(DenseForm(entries), timed).winner)
        tolerance = tol * form.scale
        x = pair.x
        y = pair.y
        value = pair.value

        def revise(rows: Tensor) -> Target:
            nonlocal x, y, value
            some = form.select(rows)
            start = torch.cat(relaxation.rounded(some, rows), 1)[:, None]
            own = replace(request, starts=start, deadline=deadline.fraction_of_time(1, MIN_STAGE_SECONDS))
            found = eigenpair(some, search(some, own).winner)
            better = found.value < value[rows]
            x = x.index_copy(0, rows[better], found.x[better])
            y = y.index_copy(0, rows[better], found.y[better])
            value = value.index_copy(0, rows[better], found.value[better])
            return Target(x, y, value - tolerance, tolerance)

        below = None
        for level in range(order + 1):
            relaxation = Relaxation(entries, error, level)
            if below is not None:
                relaxation.inherit(below)
            relaxation.guess(value - tolerance)
            if level == order:
                time = deadline
                min_progress = 0.0
            else:
                # A lower order only gives the next one its start, so it is solved roughly.
                time = deadline.fraction_of_time(_TIME_FOR_LOWER_ORDER)
                min_progress = ROUGH_PROGRESS
            relaxation.solve(Target(x, y, value - tolerance, tolerance), revise, time, max_iter, min_progress)
            below = relaxation
        lowest, largest = value_range(eigvalsh(unfolded(entries)), error)
        error_bound = hierarchy_error(min(m, n), order) * (largest - lowest)
        return {
            "lower": relaxation.lower,
            "x": x,
            "y": y,
            "guarantee": (1 - 1 / min(m, n)) * (largest - relaxation.lower),
            "error_bound": error_bound.nan_to_num(0, torch.inf),
            "squares": relaxation.squares(),
            "converged": relaxation.converged,
        }

    with deadline.progress_state.catching_ctrl_c():
        found = batch.solve(solve, Relaxation.bytes_each(m, n, order), "sos", deadline.progress_state)
    squares = batch.shaped(found["squares"] * batch.unit.sqrt()[:, None, None, None]).to(batch.dtype)
    return batch.bracket(SOSBracket, found, squares=squares, converged=batch.shaped(found["converged"]))
