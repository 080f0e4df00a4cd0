"""The SOS bound of one large form from a factor of its Gram matrix, with no eigendecomposition in the loop.

L-BFGS fits `L Lᵀ` to the form's coefficients (Burer and Monteiro, 2003), and the residual that is left is spread
over the Gram matrix. So every iterate gives a multiplier, and a valid bound.

1. At first the level is fixed at the value of a local minimiser z. The columns of L stay orthogonal to z, and a
   margin `δ (I - z zᵀ)` is held back from the fit. Once the residual is smaller than that margin, the bound is exact.
2. If the residual stalls, that value is out of reach. The level γ is then set free, and an augmented Lagrangian
   finds the best one, with the moment matrix X as its multiplier.
"""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._linalg import eigh, eigvalsh
from torchbiq._progress import Deadline
from torchbiq._random import generator, normal
from torchbiq.bounds.sdp.compact_lbfgs import CompactLBFGS
from torchbiq.bounds.sdp.gram import GramSpace
from torchbiq.bounds.sdp.preconditioning import callers_moments, callers_multiplier, variables

# These change the speed only: every iterate gives a valid bound. The cost's root-mean-square eigenvalue is their unit.
_STEPS_A_ROUND = 10  # between changes of the margin, the moments and the preconditioner
_SPECTRAL_OVER_FROBENIUS = 0.5  # about, for the residual as a matrix
_STEPS_A_BOUND = 12  # that take as long as one bound
_FLOAT32_FLOOR = 2e-6  # of the residual, for each root of a row

# The first factor.
_UNKNOWNS_A_COEFFICIENT = 2  # with fewer, the fit crawls
_MOST_COLUMNS = 0.7  # of the rows
_LEAST_EIGENVALUE = 0.05  # a column of zeros would never move
_LEAST_NOISE = 1e-3  # nor would a row of them

# L-BFGS.
_PAIRS = 10
_FIRST_STEP_SCALE = 0.3
_RESCALED_STEPS = 2  # of each round, since a new scale costs a product with the preconditioner
_RIDGE = 0.03  # of the preconditioner's mean diagonal entry
_BACKTRACKS = 8
_BACKTRACK_FACTOR = 0.3
_WOLFE_CURVATURE = 0.9
_LEAST_CURVATURE = 1e-30  # of a pair that is kept; the inverse of less would near the limit of float32

# The margin. It must end below the least positive eigenvalue of an exact Gram matrix, which is not known.
_FIRST_MARGIN = 0.03
_MARGIN_BY_SQUARE = 0.4  # over the square of the rounds
_MARGIN_BY_CUBE = 4  # over their cube, which takes over after ten
_MARGIN_DOMINATES = 10  # below this many margins, the margin itself may cause the residual
_MARGIN_CUT = 3

# When the fixed level is given up.
_WARMUP_ROUNDS = 4
_SLOW_DECAY = 0.7  # the fraction of the residual that is left after the later half of the rounds

# A residual that is many times its gradient is one that the present target cannot remove.
_IRREDUCIBLE = 10
_RAISE_PENALTY_ABOVE = 20
_LOWER_PENALTY_BELOW = 6
_PENALTY_RAISE = 1.5
_PENALTY_CUT = 0.7
_MOST_PENALTY = 1e4
_ROUNDS_A_ROUNDING = 6  # how often the moments are rounded to a new witness

# When it is stuck.
_FEWEST_ROUNDS_STUCK = 100  # in each half
_NO_GAIN = 0.9

_TINY = 1e-300  # keeps a quotient finite
_LEAST_SPREAD = 1e-100  # and its square too


class Attempt(NamedTuple):
    """A multiplier `(1, size, size)`, and the steps that it took."""

    multiplier: Tensor
    steps: int


class _Iterate(NamedTuple):
    factor: Tensor
    value: float
    gradient: Tensor
    residual: Tensor  # the coefficients of `L Lᵀ` less those that are wanted
    residual_norm: float
    level: float  # γ, above the minimiser's value


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())


def rank(space: GramSpace) -> int:
    """The columns of a factor. With r of N, it has `(N² - (N - r)²) / 2` unknowns beyond a rotation."""
    unused = 1 - 2 * _UNKNOWNS_A_COEFFICIENT * space.equations / space.size**2
    return math.ceil(space.size * min(1 - math.sqrt(max(unused, 0)), _MOST_COLUMNS))


def _first_factor(cost: Tensor, columns: int) -> Tensor:
    """The leading part of `cost`, and noise of the size of the rest."""
    values, vectors = eigh(cost)
    leading = vectors[:, -columns:] * values[-columns:].clamp_min(_LEAST_EIGENVALUE).sqrt()
    rest = vectors[:, :-columns].square() @ values[:-columns].clamp_min(0) + _LEAST_NOISE
    draws = normal((len(cost), columns), generator(0), cost)
    return leading + draws * (rest[:, None] / columns).sqrt()


class BurerMonteiro:
    """One problem: `entries` and `gram` have a batch of one, and so have the `minimiser`'s monomials.

    Attributes:
        value: of the form at the minimiser.
        wanted, of_minimiser, metric, of_margin: the coefficients of the cost, of `z zᵀ`, of what γ multiplies, and
            of `I - z zᵀ`.
        moments: X as coefficients, or None while the level is fixed.
        psd_margin: δ.
    """

    def __init__(self, space: GramSpace, entries: Tensor, gram: Tensor, minimiser: Tensor) -> None:
        self.space = space
        self.coefficients = space.coefficients
        self.scale = max(float(entries.abs().max()), _TINY)
        self.value = float(minimiser @ gram @ minimiser.T)

        # The cost in preconditioned variables, 0 at the minimiser, and of size one.
        self.variables = variables(space, entries, gram, minimiser[:, :, None])
        z = self.z = self.variables["minimiser"]
        cost = self.variables["cost"]
        cost = cost - (z.mT @ cost @ z) * self.variables["metric"]
        self.spread = max(float(cost.norm()) / math.sqrt(space.size), _LEAST_SPREAD)
        self.cost = cost.div_(self.spread)
        self.unit = self.spread * float(self.variables["unit"])

        eye = torch.eye(space.size, dtype=gram.dtype, device=gram.device)[None]
        self.wanted = self.coefficients.of_matrix(self.cost)[0]
        self.of_minimiser = self.coefficients.of_matrix(z * z.mT)[0]
        self.metric = self.coefficients.of_matrix(self.variables["metric"])[0]
        self.of_margin = self.coefficients.of_matrix(eye)[0] - self.of_minimiser

        self.moments: Tensor | None = None
        self.psd_margin = _FIRST_MARGIN
        self.penalty = 1.0
        self.steps = 0
        self.seconds = 0.0
        self.residuals: list[float] = []  # the norm after each round
        self.residual_at_last_attempt = math.inf

        # A factor's rows are held by monomial in y, and then by component of x.
        factor = _first_factor(self.cost[0].float(), rank(space))
        self._restart(factor.unflatten(0, (space.m, -1)).transpose(0, 1).contiguous())

    def _restart(self, factor: Tensor) -> None:
        """Start L-BFGS afresh, in the factor's precision."""
        self.z_by_rows = self.z.view(self.space.m, -1).T.reshape(-1).to(factor.dtype)
        self.lbfgs = CompactLBFGS(factor, _PAIRS)
        self.step_scale = _FIRST_STEP_SCALE
        if self.moments is None:
            factor = self._orthogonal_to_z(factor)
        self._retarget(factor)

    def _retarget(self, factor: Tensor) -> None:
        """Take up a new margin or new moments, and precondition by the factor's own `(Lᵀ L)⁻¹`."""
        self.target = torch.add(self.wanted, self.of_margin, alpha=-self.psd_margin).to(factor.dtype)
        if self.moments is not None:
            self.scaled_moments = (self.moments / self.penalty).to(factor.dtype)
            self.level_direction = self.metric.to(factor.dtype)
        rows = factor.flatten(0, 1)
        inner = rows.T @ rows
        inner /= inner.diagonal().mean().clamp_min(_LEAST_CURVATURE)
        inner.diagonal().add_(_RIDGE)
        self.preconditioner = torch.cholesky_inverse(torch.linalg.cholesky_ex(inner).L)
        self.iterate = self._evaluate(factor)

    def _orthogonal_to_z(self, factor: Tensor) -> Tensor:
        """In place."""
        rows = factor.flatten(0, 1)
        rows.addr_(self.z_by_rows, self.z_by_rows @ rows, alpha=-1)
        return factor

    def _evaluate(self, factor: Tensor) -> _Iterate:
        residual = self.coefficients.of_factor(factor).sub_(self.target)
        if self.moments is None:
            squared = _dot(residual, residual)
            gradient = self._orthogonal_to_z(self.coefficients.times(residual, factor))
            return _Iterate(factor, squared / 4, gradient, residual, math.sqrt(squared), 0.0)

        # The augmented Lagrangian, at the level that is best for this factor.
        level = -_dot(residual, self.level_direction) / _dot(self.level_direction, self.level_direction)
        residual.add_(self.level_direction, alpha=level)
        squared = _dot(residual, residual)
        gradient = self.coefficients.times(residual + self.scaled_moments, factor)
        value = squared / 4 + _dot(residual, self.scaled_moments) / 2
        return _Iterate(factor, value, gradient, residual, math.sqrt(squared), level)

    def _first_inverse_hessian(self, vector: Tensor) -> Tensor:
        return (vector @ self.preconditioner).mul_(self.step_scale)

    def _step(self) -> None:
        """One step of L-BFGS with backtracking. If no length is accepted, its history is dropped."""
        start = self.iterate
        move = self.lbfgs.direction(start.gradient, self._first_inverse_hessian)
        slope = _dot(move, start.gradient)
        for _ in range(_BACKTRACKS):
            trial = self._evaluate(start.factor + move)
            trial_slope = _dot(move, trial.gradient)
            # Near the end the value is mostly rounding, but its slope is not.
            if trial.value < start.value or abs(trial_slope) < -_WOLFE_CURVATURE * slope:
                break
            move.mul_(_BACKTRACK_FACTOR)
            slope *= _BACKTRACK_FACTOR
        else:
            self.lbfgs = CompactLBFGS(start.factor, _PAIRS)
            self.step_scale /= 2
            return

        self.iterate = trial
        change = trial.gradient - start.gradient
        curvature = trial_slope - slope
        if curvature > _LEAST_CURVATURE:
            self.lbfgs.remember(move, change, curvature)
            if self.steps % _STEPS_A_ROUND < _RESCALED_STEPS:
                self.step_scale = curvature / max(_dot(change, change @ self.preconditioner), _TINY)

    def _shrink_margin(self, is_to_blame: bool) -> None:
        rounds = len(self.residuals)
        if is_to_blame:
            self.psd_margin /= _MARGIN_CUT
        self.psd_margin = min(self.psd_margin, _MARGIN_BY_SQUARE / rounds**2, _MARGIN_BY_CUBE / rounds**3)

    def _update_moments(self, moments: Tensor, residual_over_gradient: float) -> None:
        """The multiplier's step, and a penalty that keeps the residual in balance with the gradient."""
        self.moments = moments + self.penalty * self.iterate.residual
        if residual_over_gradient > _RAISE_PENALTY_ABOVE:
            self.penalty = min(self.penalty * _PENALTY_RAISE, _MOST_PENALTY)
        elif residual_over_gradient < _LOWER_PENALTY_BELOW:
            self.penalty = max(self.penalty * _PENALTY_CUT, 1.0)

    def _end_round(self) -> bool:
        """Adjust the problem to the progress made. Returns whether the moments are now worth rounding."""
        factor = self.iterate.factor
        residual = self.iterate.residual_norm
        self.residuals.append(residual)
        rounds = len(self.residuals)

        residual_over_gradient = residual / max(float(self.iterate.gradient.norm()), _TINY)
        margin_dominates = residual < _MARGIN_DOMINATES * self.psd_margin
        slow = rounds >= _WARMUP_ROUNDS and residual > _SLOW_DECAY * self.residuals[rounds // 2 - 1]
        stalled = self.moments is None and slow and not margin_dominates

        self._shrink_margin(is_to_blame=margin_dominates and residual_over_gradient > _IRREDUCIBLE)
        if stalled:  # set the level free
            self.moments = self.of_minimiser
            self.psd_margin = 0.0
        elif self.moments is not None:
            self._update_moments(self.moments, residual_over_gradient)

        if factor.dtype == torch.float32 and residual < _FLOAT32_FLOOR * math.sqrt(self.space.size):
            self._restart(factor.double())
        else:
            self._retarget(factor)
        is_due = (rounds + 1) % _ROUNDS_A_ROUNDING == 0
        return stalled or (self.moments is not None and is_due)

    def shortfall(self) -> float:
        """About how far below the minimiser's value the bound of this iterate would be."""
        uncovered = max(_SPECTRAL_OVER_FROBENIUS * self.iterate.residual_norm - self.psd_margin, 0)
        return self.unit * (uncovered - self.iterate.level)

    @torch.inference_mode()
    def advance(self, room: float, most_steps: float, deadline: Deadline) -> Attempt:
        """Iterate until the bound may be within `room` of the minimiser's value, or there is other cause to look."""
        first = self.steps
        while self.steps - first < most_steps and not self.is_late(deadline):
            began = time.monotonic()
            self.steps += 1
            self._step()
            self.seconds += time.monotonic() - began
            deadline.report(f"step {self.steps}, gap about {self.shortfall() / self.scale:.0e}")

            # A bound is costly, so one that fell short is tried again only once the residual has halved.
            has_progressed = self.iterate.residual_norm < self.residual_at_last_attempt / 2
            if self.shortfall() <= room and has_progressed:
                break
            round_is_over = self.steps >= _STEPS_A_ROUND * (len(self.residuals) + 1)
            if round_is_over and self._end_round():
                break
        self.residual_at_last_attempt = self.iterate.residual_norm
        return Attempt(self._multiplier(), self.steps - first)

    def is_late(self, deadline: Deadline) -> bool:
        """Whether the time that is left is needed for the last bound."""
        return deadline.passed() or deadline.remaining() < _STEPS_A_BOUND * self.seconds / max(self.steps, 1)

    def _multiplier(self) -> Tensor:
        """The part of `L Lᵀ + δ (I - z zᵀ) + γ metric - cost` whose polynomial is zero, in the caller's variables."""
        rows = self.iterate.factor.transpose(0, 1).flatten(0, 1).double()
        excess = (rows @ rows.T)[None].sub_(self.cost)
        excess.sub_(self.z * self.z.mT, alpha=self.psd_margin)
        excess.diagonal(dim1=1, dim2=2).add_(self.psd_margin)
        if self.iterate.level:
            excess.add_(self.variables["metric"], alpha=self.iterate.level)
        multiplier = self.space.project_multiplier(excess)
        if self.moments is None:
            multiplier = self.space.aligned(self.cost, multiplier, self.z)
        return callers_multiplier(self.space, self.variables, multiplier.mul_(self.spread))

    def _next_moments(self) -> Tensor:
        """X after its next update. Before the first, the residual: it is positive along what keeps the bound low."""
        step = self.penalty * self.iterate.residual.double()
        if self.moments is None or self.moments is self.of_minimiser:
            return step
        return self.moments + step

    def moment_matrix(self) -> Tensor:
        return callers_moments(self.variables, self.coefficients.matrix(self._next_moments()[None]))

    def is_within(self, level: float, tol: float) -> bool:
        """Whether a proved `level` is, by the multiplier's estimate, within `tol` of the relaxation's value."""
        if self.moments is None or self.moments is self.of_minimiser:
            return False
        moments = self._next_moments()
        primal = self.value + self.unit * self.iterate.level
        dual = self.value + self.unit * _dot(moments, self.wanted)
        spare = tol - (max(level, primal, dual) - min(level, primal, dual))
        if not spare >= 0:
            return False

        # X gives a ceiling only as far as it is PSD.
        eigenvalues = eigvalsh(self.coefficients.matrix(moments[None]))
        return -float(eigenvalues.clamp(max=0).sum()) * self.unit <= spare

    def is_stuck(self) -> bool:
        """Whether doubling the steps, from a thousand or more, has gained nothing."""
        half = len(self.residuals) // 2
        return half >= _FEWEST_ROUNDS_STUCK and min(self.residuals[half:]) > _NO_GAIN * min(self.residuals[:half])
