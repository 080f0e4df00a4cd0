"""The convex quadratic SDP relaxation: Ling et al. (4.7).

The products `x xᵀ` and `y yᵀ` are relaxed to PSD matrices X and Y of trace one. Adding `α (‖X‖² + ‖Y‖²)`, which is
2α on products, makes the objective convex. It is minimised by turns in X and in Y, and then rounded to a pair.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import require_count, require_nonnegative
from torchbiq._linalg import eigh, eigvalsh
from torchbiq._precision import full_precision_eager
from torchbiq.bounds.bilinear import operator, round_pair
from torchbiq.bounds.bracket import EIGENVALUE_SAFETY, EPS, SAFETY, Bracket, Scaled, dense_bytes, dense_twin, densify
from torchbiq.forms import Form, FormLike

_BOUND_EVERY = 10  # iterations; the bound costs as much as an iteration, and makes the device wait
_TINY = 1e-300  # stands in for the α of a zero tensor


@dataclass(frozen=True, repr=False)
class ConvexBracket(Bracket):
    """A Bracket with the relaxation's weight `alpha`, and whether its solver `converged`, both `(...)`."""

    alpha: Tensor
    converged: Tensor


def _nearest_density(matrix: Tensor) -> Tensor:
    """The nearest PSD matrix of trace one: its eigenvalues are projected on the simplex."""
    eigenvalues, vectors = eigh(matrix)
    # Not by cumsum, which CUDA refuses in deterministic mode.
    tails = matrix.new_ones(matrix.shape[1:]).tril()  # a column for each count of the largest
    threshold = ((eigenvalues @ tails - 1) / tails.sum(0)).amax(-1, keepdim=True)
    return (vectors * (eigenvalues - threshold).clamp_min(0)[:, None]) @ vectors.mT


def _apply(matrix: Tensor, argument: Tensor, size: int) -> Tensor:
    return (matrix @ argument.flatten(1)[..., None]).view(len(matrix), size, size)


def _solve(form: Form, tol: float, max_iter: int) -> dict[str, Tensor]:
    entries, error = densify(form)
    m = form.m
    n = form.n
    matrix = operator(entries)
    roundings = m * m + n * n
    half_norm = torch.linalg.matrix_norm(matrix, 2) / 2
    alpha = half_norm * (1 + EIGENVALUE_SAFETY * roundings * EPS) + error
    scaled = matrix / (2 * alpha).clamp_min(_TINY)[:, None, None]

    Y = torch.eye(n, dtype=matrix.dtype, device=matrix.device).expand(len(matrix), n, n) / n
    ahead = Y
    age = torch.zeros_like(Y[:, :1, :1])
    lower = torch.full_like(alpha, -torch.inf)
    for iteration in range(max_iter):
        # Each matrix has a closed-form best answer to the other. Nesterov's momentum speeds up the exchange.
        X = _nearest_density(-_apply(scaled, ahead, m))
        previous = Y
        Y = _nearest_density(-_apply(scaled.mT, X, n))
        overshot = ((ahead - Y) * (Y - previous)).sum((1, 2), keepdim=True) > 0
        age = torch.where(overshot, 0, age + 1)  # O'Donoghue and Candès's gradient restart
        ahead = Y + age / (age + 3) * (Y - previous)
        if iteration % _BOUND_EVERY == 0 or iteration == max_iter - 1:
            # The objective is convex, so it lies above its tangent plane, whose minimum is two eigenvalues.
            on_x = _apply(scaled, Y, m) + X
            on_y = _apply(scaled.mT, X, n) + Y
            value = alpha * ((on_x * X).sum((1, 2)) + (on_y * Y).sum((1, 2)))
            lowest_on_plane = eigvalsh(on_x)[:, 0] + eigvalsh(on_y)[:, 0]
            bound = 2 * alpha * lowest_on_plane - value
            lower = torch.maximum(lower, bound)
            converged = value - lower <= tol * form.scale
            if converged.all():
                break

    x, y = round_pair(dense_twin(form, entries), X, Y)
    penalty = 2 * alpha * (1 + SAFETY * EIGENVALUE_SAFETY * roundings * EPS)
    relaxation_gap = alpha * (2 - 1 / m - 1 / n)
    solver_gap = (value - lower).clamp_min(0)
    return {
        "lower": lower - penalty - SAFETY * error,
        "x": x,
        "y": y,
        "guarantee": relaxation_gap + solver_gap,
        "alpha": alpha,
        "converged": converged,
    }


@full_precision_eager
@torch.no_grad()
def convex_sdp(A: FormLike, *, tol: float = 1e-8, max_iter: int = 5000) -> ConvexBracket:
    """Minimise `(A X) • Y + α (‖X‖² + ‖Y‖²)` over PSD matrices of trace one, with the least α that is convex.

    `lower` is that value less 2α, and is valid whenever the solver stops. `guarantee` is Theorem 4.3's
    `α (2 - 1/m - 1/n)`, plus what the solver left open.

    Args:
        A: `(..., m, n, m, n)`.
        tol: the accuracy of the bound, relative to the largest entry.
        max_iter: the most iterations of the solver.

    Returns:
        A `Bracket` of the minimum, with `alpha` and whether the solver `converged`.

    Example:
        >>> bracket = tb.bounds.convex_sdp(tb.gallery.ling_5_2())
        >>> bool(bracket.lower <= -0.25 <= bracket.upper)
        True
    """
    require_nonnegative(tol, "tol")
    require_count(max_iter, "max_iter")
    batch = Scaled(A)
    found = batch.solve(lambda form: _solve(form, tol, max_iter), dense_bytes(batch.form, copies=7), "convex_sdp")
    return batch.bracket(ConvexBracket, found, converged=batch.shaped(found["converged"]))
