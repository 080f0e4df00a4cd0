"""Solves an SOS relaxation, and keeps the best proof met on the way."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._linalg import eigh, eigvalsh
from torchbiq._memory import MEMORY_LIMIT
from torchbiq._progress import Deadline
from torchbiq.bounds.bracket import EPS, safe_lowest, smaller_side_last
from torchbiq.bounds.sdp.admm import ADMM
from torchbiq.bounds.sdp.burer_monteiro import BurerMonteiro
from torchbiq.bounds.sdp.gram import GramSpace, antisymmetric_part
from torchbiq.bounds.sdp.interior_point import InteriorPoint
from torchbiq.eigen.spectral_start import svd_rounding
from torchbiq.forms import Form
from torchbiq.forms.dense_kernels import unfold
from torchbiq.forms.unfolding import unfolded

_MATRICES = 16  # of the Gram matrix's size that a solve by a factor holds at its peak
#: The largest Gram matrix that fits in memory.
MAX_GRAM_SIZE = math.isqrt(MEMORY_LIMIT // (8 * _MATRICES))
_INTERIOR_LIMIT = 500  # free parameters, above which ADMM is the faster solver
_ADMM_LIMIT = 1000  # rows
_ROUNDED = 4  # leading eigenvectors of the moment matrix that are rounded, besides the one of Theorem 4.2


def by_factor(size: int, order: int) -> bool:
    """Whether one problem at a time by a factor beats ADMM on the batch.

    Small forms that need a higher order tend to have a continuum of minimisers, which slows the factor more.
    """
    return size >= (400 if order else 100)


class Target(NamedTuple):
    """For each problem: a local minimiser, the bound that would finish it, and the accuracy to work to."""

    x: Tensor
    y: Tensor
    goal: Tensor
    tol: Tensor


class Relaxation:
    """The SOS relaxation of one order for a flat batch of dense forms, and the best proof found so far.

    Attributes:
        lower: valid bounds, `(P,)`: the smallest eigenvalue of `gram + multiplier`, less `margin` for rounding.
        moments: the latest moment matrices, for rounding.
        converged, late: whether a solve reached its goal or the relaxation's value, and whether time cut it short.
    """

    def __init__(self, entries: Tensor, error: Tensor, order: int = 0) -> None:
        self.swapped = order > 0 and entries.shape[1] < entries.shape[2]
        self.entries = smaller_side_last(entries) if self.swapped else entries
        self.space = GramSpace(self.entries.shape[1], self.entries.shape[2], order, error)
        self.gram = self.space.lift(self.entries)
        self.error = error + (4 * EPS * self.space.size * entries.flatten(1).norm(dim=1) if order else 0)  # of `lift`
        self.multiplier = torch.zeros_like(self.gram)
        self.moments = torch.zeros_like(self.gram)
        self.lower = torch.full_like(error, -torch.inf)
        self.margin = torch.zeros_like(error)
        self.converged = torch.zeros_like(error, dtype=torch.bool)
        self.late = torch.zeros_like(self.converged)

    @staticmethod
    def bytes_each(m: int, n: int, order: int) -> int:
        space = GramSpace(max(m, n), min(m, n), order, torch.empty(0, device="cpu"))
        basis = 3 * space.freedom if space.freedom <= _INTERIOR_LIMIT else 0
        return 8 * space.size**2 * (_MATRICES if by_factor(space.size, order) else 24 + basis)

    def offer(self, multiplier: Tensor, rows: Tensor) -> None:
        """Keep `multiplier` for those of the problems `rows` whose bound it improves."""
        multiplier = self.space.project_multiplier((multiplier + multiplier.mT) / 2).nan_to_num(0, 0, 0)
        error = self.error[rows] + 4 * EPS * torch.linalg.matrix_norm(multiplier)
        eigenvalues = eigvalsh(self.gram[rows] + multiplier)
        lower = safe_lowest(eigenvalues, error)
        better = lower > self.lower[rows]
        self.margin[rows] = torch.where(better, eigenvalues[:, 0] - lower, self.margin[rows])
        self.lower[rows] = torch.where(better, lower, self.lower[rows])
        self.multiplier[rows] = torch.where(better[:, None, None], multiplier, self.multiplier[rows])

    def guess(self, goal: Tensor) -> None:
        """Try the multipliers that cost one eigenvalue each, until `lower` reaches `goal`."""
        m = self.space.m
        n = self.space.n
        for attempt in ("elastic", "none", "given") if self.space.order == 0 else ("none",):
            rows = (self.lower < goal).nonzero()[:, 0]
            entries = self.entries[rows]
            # The part of the input that symmetrising drops is a multiplier. It proves any covariance PSD.
            multiplier = torch.zeros_like(self.gram[rows]) if attempt == "none" else unfold(antisymmetric_part(entries))
            if attempt != "elastic":
                self.offer(multiplier, rows)
            elif m == n and 1 < m <= 3:
                self.offer(multiplier + _korn_multiplier(self.gram[rows] + multiplier, m), rows)

    def inherit(self, below: "Relaxation") -> None:
        """Start from the proof of the order below, so that the bound is no weaker."""
        gram = below.gram + below.multiplier
        if self.swapped and not below.swapped:
            gram = unfold(smaller_side_last(gram.view_as(below.entries)))
        self.offer(self.space.raised(gram) - self.gram, torch.arange(len(gram), device=gram.device))
        self.lower = torch.maximum(self.lower, below.lower)

    def solve(
        self,
        target: Target,
        revise: Callable[[Tensor], Target],
        deadline: Deadline,
        max_iter: int | None = None,
        min_progress: float = 0.0,
    ) -> None:
        """Raise `lower` until it reaches the goal, is within `tol` of the best it can be, or time runs out.

        A solve also ends once it could close no more than `min_progress` of the way to the goal. `revise` looks for
        lower witnesses in the `moments` of the rows that fall short, and returns the aim of the whole batch.
        """
        self.converged = self.lower >= target.goal
        moments = self._monomials(target)
        self.moments = moments[:, :, None] * moments[:, None]
        if by_factor(self.space.size, self.space.order):
            rows = (~self.converged).nonzero()
            for done, row in enumerate(rows):
                own = deadline.fraction_of_time(min(1.0, 4 / (len(rows) - done)))  # leave time for the others
                target = self._fit(row, target, revise, own, math.inf if max_iter is None else max_iter, min_progress)
            # Where many Gram matrices are optimal a factor wanders among them, and ADMM finds the last digits.
            if max_iter is not None or self.space.size > _ADMM_LIMIT or (self.converged | self.late).all():
                return
        for _ in range(3):  # again only if rounding found a better witness to aim for
            for solver, rounds in self._solvers(deadline):
                rows = (~self.converged).nonzero()[:, 0]
                if len(rows) and not deadline.passed():
                    rounds = rounds if max_iter is None else min(rounds, -(-max_iter // solver.steps))
                    self._run(
                        solver, rounds, rows, self._monomials(target), target.goal, target.tol, min_progress, deadline
                    )
            rows = (self.lower < target.goal).nonzero()[:, 0]
            before = target
            target = revise(rows) if len(rows) else target
            moved = (target.goal < before.goal - before.tol) & (self.lower < target.goal)
            self.converged = (self.converged & ~moved) | (self.lower >= target.goal)
            self.late = ~self.converged & deadline.passed()
            if deadline.passed() or not moved.any():
                return

    def _monomials(self, target: Target) -> Tensor:
        return self.space.moments(*((target.y, target.x) if self.swapped else (target.x, target.y)))

    def _fit(
        self,
        row: Tensor,
        target: Target,
        revise: Callable[[Tensor], Target],
        deadline: Deadline,
        steps: float,
        min_progress: float,
    ) -> Target:
        """Solve one problem by a factor, and start over whenever its moments round to a lower witness."""
        solver = None
        while steps > 0 and not self.converged[row]:
            if solver.is_late(deadline) if solver else deadline.passed():
                self.late[row] = True
                break
            goal = float(target.goal[row])
            tol = float(target.tol[row])
            solver = solver or BurerMonteiro(
                self.space, self.entries[row], self.gram[row], self._monomials(target)[row]
            )
            attempt = solver.advance(solver.value - goal, steps, deadline)
            steps -= attempt.steps
            self.offer(attempt.multiplier, row)
            lower = float(self.lower[row])
            margin = float(self.margin[row])
            level = lower + margin
            tol = max(tol, margin / 4)
            if lower >= goal or level >= solver.value - tol:
                self.converged[row] = True
                break
            self.moments[row] = solver.moment_matrix()
            target = revise(row)
            if float(target.goal[row]) < goal - tol:
                solver = None
                self.converged[row] = self.lower[row] >= target.goal[row]
            elif solver.is_within(level, max(tol, min_progress * (goal - level))):
                self.converged[row] = True
            elif solver.is_stuck():
                break
        return target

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
        min_progress: float,
        deadline: Deadline,
    ) -> None:
        state = solver.begin(self.entries[rows], self.gram[rows], self.multiplier[rows], moments[rows])
        best = self.multiplier[rows]
        best_level = self.lower[rows]
        for left in reversed(range(rounds)):
            state = solver.advance(state)
            best = torch.where((state["level"] > best_level)[:, None, None], state["multiplier"], best)
            best_level = torch.maximum(state["level"], best_level)
            reached_goal = best_level >= goal[rows] + self.margin[rows] + tol[rows] / 8
            worthwhile_gain = tol[rows].maximum(min_progress * (goal[rows] - best_level))
            converged = reached_goal | (state["gap"] <= worthwhile_gain)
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
                rows = rows[staying]
                best = best[staying]
                best_level = best_level[staying]

    def rounded(self, form: Form, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The SVD rounding of the moment matrices of `rows`, whose forms are `form`."""
        vectors = eigh(self.space.first_moments(self.moments[rows]))[1].mT
        # Theorem 4.2 needs the eigenvector on which the unfolding is lowest.
        lowest = ((vectors @ unfolded(self.entries[rows])) * vectors).sum(2).argmin(1)
        chosen = torch.cat([vectors[:, -_ROUNDED:].flip(1), vectors.take_along_dim(lowest[:, None, None], 1)], 1)
        matrices = chosen.unflatten(2, (self.space.m, self.space.n))
        return svd_rounding(form, matrices.mT if self.swapped else matrices)

    def squares(self) -> Tensor:
        eigenvalues, vectors = eigh(self.gram + self.multiplier)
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
    swap = unfold(eye.view(n, n, n, n).transpose(0, 1))
    trace = eye[:n, :n].flatten()
    softest = eigvalsh(matrix + 16 * (eye - swap))[:, :1, None]
    return softest / 2 * (trace[:, None] * trace - swap)
