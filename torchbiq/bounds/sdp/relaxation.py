"""Solves an SOS relaxation, and keeps the best proof met on the way."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbiq._linalg import eigh, eigvalsh
from torchbiq._runtime import Deadline
from torchbiq.bounds.bracket import EPS, safe_lowest, smaller_side_last
from torchbiq.bounds.sdp.admm import ADMM
from torchbiq.bounds.sdp.gram import GramSpace, antisymmetric_part
from torchbiq.bounds.sdp.interior import InteriorPoint
from torchbiq.forms import Form
from torchbiq.forms.dense_kernels import unfold
from torchbiq.forms.unfolding import svd_rounding, unfolded

_INTERIOR_LIMIT = 500  # free parameters, above which ADMM is the faster solver
_ROUNDED = 4  # leading eigenvectors of the moment matrix that are rounded, besides the one of Theorem 4.2


class Relaxation:
    """The SOS relaxation of one order for a flat batch of dense forms, and the best proof found so far.

    Attributes:
        lower: valid bounds, `(P,)`: the smallest eigenvalue of `gram + idle`, less `margin` for rounding.
        moments: the latest moment matrices, for rounding.
    """

    def __init__(self, entries: Tensor, error: Tensor, order: int = 0) -> None:
        self.swapped = order > 0 and entries.shape[1] < entries.shape[2]
        self.entries = smaller_side_last(entries) if self.swapped else entries
        self.space = GramSpace(self.entries.shape[1], self.entries.shape[2], order, error)
        self.gram = self.space.lift(self.entries)
        self.error = error * (self.space.size if order else 1)
        self.idle, self.moments = torch.zeros_like(self.gram), torch.zeros_like(self.gram)
        self.lower = torch.full_like(error, -torch.inf)
        self.margin, self.converged = torch.zeros_like(error), torch.zeros_like(error, dtype=torch.bool)

    @staticmethod
    def bytes_each(m: int, n: int, order: int) -> int:
        space = GramSpace(max(m, n), min(m, n), order, torch.empty(0, device="cpu"))
        return 8 * space.size**2 * (24 + (3 * space.freedom if space.freedom <= _INTERIOR_LIMIT else 0))

    def offer(self, idle: Tensor, rows: Tensor) -> None:
        """Keep `idle` for those of the problems `rows` whose bound it improves."""
        idle = self.space.idle((idle + idle.mT) / 2).nan_to_num(0, 0, 0)
        error = self.error[rows] + 4 * EPS * torch.linalg.matrix_norm(idle)
        eigenvalues = eigvalsh(self.gram[rows] + idle)
        lower = safe_lowest(eigenvalues, error)
        better = lower > self.lower[rows]
        self.margin[rows] = torch.where(better, eigenvalues[:, 0] - lower, self.margin[rows])
        self.lower[rows] = torch.where(better, lower, self.lower[rows])
        self.idle[rows] = torch.where(better[:, None, None], idle, self.idle[rows])

    def guess(self, goal: Tensor) -> None:
        """Try the multipliers that cost one eigenvalue each, until `lower` reaches `goal`."""
        m, n = self.space.m, self.space.n
        for attempt in ("elastic", "none", "given") if self.space.order == 0 else ("none",):
            rows = (self.lower < goal).nonzero()[:, 0]
            entries = self.entries[rows]
            # The part of the input that symmetrising drops is idle. It proves any covariance PSD.
            idle = torch.zeros_like(self.gram[rows]) if attempt == "none" else unfold(antisymmetric_part(entries))
            if attempt != "elastic":
                self.offer(idle, rows)
            elif m == n and 1 < m <= 3:
                self.offer(idle + _korn_multiplier(self.gram[rows] + idle, m), rows)

    def inherit(self, below: "Relaxation") -> None:
        """Start from the proof of the order below, so that the bound is no weaker."""
        gram = below.gram + below.idle
        if self.swapped and not below.swapped:
            gram = unfold(smaller_side_last(gram.view_as(below.entries)))
        self.offer(self.space.raised(gram) - self.gram, torch.arange(len(gram), device=gram.device))
        self.lower = torch.maximum(self.lower, below.lower)

    def solve(
        self,
        goal: Tensor,
        tol: Tensor,
        deadline: Deadline,
        start: tuple[Tensor, Tensor],
        max_iter: int | None = None,
        share: float = 0.0,
    ) -> None:
        """Raise `lower` until it reaches `goal`, is within `tol` of the best it can be, or time runs out.

        `start` is a local minimiser. A solve also ends once it could close no more than `share` of the way to `goal`.
        """
        self.converged = self.lower >= goal
        moments = self.space.moments(*(start[::-1] if self.swapped else start))
        self.moments = moments[:, :, None] * moments[:, None]
        for solver, rounds in self._solvers(deadline):
            rows = (~self.converged).nonzero()[:, 0]
            if len(rows) and not deadline.passed():
                rounds = rounds if max_iter is None else min(rounds, -(-max_iter // solver.steps))
                self._run(solver, rounds, rows, moments, goal, tol, share, deadline)

    def _solvers(self, deadline: Deadline) -> Iterator[tuple[ADMM | InteriorPoint, int]]:
        """Each solver with its most rounds. ADMM is quick on exact relaxations, the interior point sure on all."""
        if self.space.freedom > _INTERIOR_LIMIT:
            yield ADMM(self.space, deadline), 2000
            return
        if self.space.order == 0 and self.space.freedom > 30:
            yield ADMM(self.space, deadline), 8
        if not self.converged.all():
            yield InteriorPoint(self.space), 50

    def _run(
        self,
        solver: ADMM | InteriorPoint,
        rounds: int,
        rows: Tensor,
        moments: Tensor,
        goal: Tensor,
        tol: Tensor,
        share: float,
        deadline: Deadline,
    ) -> None:
        state = solver.begin(self.gram[rows], self.idle[rows], moments[rows])
        best, best_level = self.idle[rows], self.lower[rows]
        for left in reversed(range(rounds)):
            state = solver.advance(state)
            best = torch.where((state["level"] > best_level)[:, None, None], state["idle"], best)
            best_level = torch.maximum(state["level"], best_level)
            converged = (best_level >= goal[rows] + self.margin[rows] + tol[rows] / 8) | (
                state["gap"] <= tol[rows].maximum(share * (goal[rows] - best_level))
            )
            done = converged | state["stuck"] | (left == 0 or deadline.passed())
            leaving = done.nonzero()[:, 0]
            if len(leaving):
                self.offer(best[leaving], rows[leaving])
                self.moments[rows[leaving]] = state["moments"][leaving]
                self.converged[rows[leaving]] = converged[leaving]
                if len(leaving) == len(rows):
                    return
                staying = (~done).nonzero()[:, 0]
                state = {key: tensor[staying] for key, tensor in state.items()}
                rows, best, best_level = rows[staying], best[staying], best_level[staying]

    def rounded(self, form: Form, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The SVD rounding of the moment matrices of `rows`, whose forms are `form`."""
        vectors = eigh(self.space.first_moments(self.moments[rows]))[1].mT
        # Theorem 4.2 needs the eigenvector on which the unfolding is lowest.
        lowest = ((vectors @ unfolded(self.entries[rows])) * vectors).sum(2).argmin(1)
        chosen = torch.cat([vectors[:, -_ROUNDED:].flip(1), vectors.take_along_dim(lowest[:, None, None], 1)], 1)
        matrices = chosen.unflatten(2, (self.space.m, self.space.n))
        return svd_rounding(form, matrices.mT if self.swapped else matrices)

    def squares(self) -> Tensor:
        eigenvalues, vectors = eigh(self.gram + self.idle)
        roots = vectors * (eigenvalues - self.lower[:, None]).clamp_min(0).sqrt()[:, None]
        ones = self.lower.new_ones(1, max(self.space.m, self.space.n))
        weights = self.space.moments(ones[:, : self.space.m], ones[:, : self.space.n])
        squares = (roots.mT.flip(1) * weights).unflatten(2, (self.space.m, -1))
        return squares.mT if self.swapped else squares


def _korn_multiplier(matrix: Tensor, n: int) -> Tensor:
    """The multiple of `(tr F)² - tr F²` that proves any positive definite stiffness strongly elliptic.

    A stiffness gives nothing to rotations. This lends them half of what it gives the softest strain.
    """
    eye = torch.eye(n * n, dtype=matrix.dtype, device=matrix.device)
    swap, trace = unfold(eye.view(n, n, n, n).transpose(0, 1)), eye[:n, :n].flatten()
    softest = eigvalsh(matrix + 16 * (eye - swap))[:, :1, None]
    return softest / 2 * (trace[:, None] * trace - swap)
