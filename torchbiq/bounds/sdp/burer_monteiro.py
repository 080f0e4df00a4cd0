"""The SOS bound of one large form from a factor of its Gram matrix, with no eigendecomposition in the loop.

L-BFGS fits `L Lᵀ` to the form's coefficients (Burer and Monteiro, 2003), and the mismatch that is left is spread
over the Gram matrix. So every iterate gives a multiplier, and a valid bound.

It first *aims* at the value of a local minimiser z: the columns of L stay orthogonal to z, and a cushion
`δ (I - z zᵀ)` is held back from the fit. Once the mismatch is smaller than the cushion, the bound is exact.
If the mismatch stalls, that value is out of reach. The level γ is then set *free*, and an augmented Lagrangian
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

_PAIRS = 10
_CUSHION = 0.03  # at first, in units of the cost's root-mean-square eigenvalue
_ROUND = 10  # steps between changes of the cushion and of the preconditioner
_SPECTRAL = 0.5  # about the mismatch's 2-norm over its Frobenius norm
_BOUND_STEPS = 12  # the steps that take as long as one bound


class Attempt(NamedTuple):
    """A multiplier `(1, size, size)`, and the steps that it took."""

    multiplier: Tensor
    steps: int


class _Point(NamedTuple):
    factor: Tensor
    value: float
    gradient: Tensor
    mismatch: Tensor
    size: float  # of the mismatch
    level: float  # γ, above the minimiser's value


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())


def rank(space: GramSpace) -> int:
    """Enough columns for about twice as many unknowns as coefficients. With fewer, the fit crawls."""
    return math.ceil(space.size * (1 - math.sqrt(max(1 - 4 * space.equations / space.size**2, 0.09))))


def _start(cost: Tensor, columns: int) -> Tensor:
    """The leading part of `cost`, and noise for the rest: a row or a column of zeros would never move."""
    values, vectors = eigh(cost)
    rest = vectors[:, :-columns].square() @ values[:-columns].clamp_min(0) + 1e-3
    noise = normal((len(cost), columns), generator(0), cost) * (rest[:, None] / columns).sqrt()
    return vectors[:, -columns:] * values[-columns:].clamp_min(0.05).sqrt() + noise


class BurerMonteiro:
    """One problem: `entries` and `gram` have a batch of one, and so have the `minimiser`'s monomials.

    Attributes:
        moments: X as coefficients, or None while the solver aims.
    """

    def __init__(self, space: GramSpace, entries: Tensor, gram: Tensor, minimiser: Tensor) -> None:
        self.space = space
        self.coefficients = space.coefficients
        self.scale = max(float(entries.abs().max()), 1e-300)
        self.value = float(minimiser @ gram @ minimiser.T)
        state = self.variables = variables(space, entries, gram, minimiser[:, :, None])
        z = self.z = state["minimiser"]
        cost = state["cost"] - (z.mT @ state["cost"] @ z) * state["metric"]
        self.spread = max(float(cost.norm()) / math.sqrt(space.size), 1e-100)
        self.cost = cost.div_(self.spread)
        self.unit = self.spread * float(state["unit"])
        eye = torch.eye(space.size, dtype=gram.dtype, device=gram.device)[None]
        self.wanted, self.own, self.metric, identity = (
            self.coefficients.of_matrix(matrix)[0] for matrix in (self.cost, z * z.mT, state["metric"], eye)
        )
        self.padding = identity - self.own
        self.moments: Tensor | None = None
        self.steps = 0
        self.cushion = _CUSHION
        self.penalty = 1.0
        self.seconds = 0.0
        self.sizes: list[float] = []  # of the mismatch after each round
        self.tried = math.inf  # and at the last attempt
        self._begin(_start(self.cost[0].float(), rank(space)).unflatten(0, (space.m, -1)).transpose(0, 1).contiguous())

    def _begin(self, factor: Tensor) -> None:
        """Start L-BFGS afresh, in the factor's precision."""
        self.axis = self.z.view(self.space.m, -1).T.reshape(-1).to(factor.dtype)
        self.curvature = CompactLBFGS(factor, _PAIRS)
        self.stride = 0.3
        self._retarget(self._across(factor) if self.moments is None else factor)

    def _retarget(self, factor: Tensor) -> None:
        """Take up a new cushion or multiplier, and precondition by the factor's own `(Lᵀ L)⁻¹`."""
        self.target = torch.add(self.wanted, self.padding, alpha=-self.cushion).to(factor.dtype)
        if self.moments is not None:
            self.pull = (self.moments / self.penalty).to(factor.dtype)
            self.slope = self.metric.to(factor.dtype)
        rows = factor.flatten(0, 1)
        inner = rows.T @ rows
        inner /= inner.diagonal().mean().clamp_min(1e-30)
        inner.diagonal().add_(0.03)
        self.preconditioner = torch.cholesky_inverse(torch.linalg.cholesky_ex(inner).L)
        self.at = self._evaluate(factor)

    def _across(self, factor: Tensor) -> Tensor:
        rows = factor.flatten(0, 1)
        rows.addr_(self.axis, self.axis @ rows, alpha=-1)
        return factor

    def _evaluate(self, factor: Tensor) -> _Point:
        mismatch = self.coefficients.of_factor(factor).sub_(self.target)
        if self.moments is None:
            squared = _dot(mismatch, mismatch)
            gradient = self._across(self.coefficients.times(mismatch, factor))
            return _Point(factor, squared / 4, gradient, mismatch, math.sqrt(squared), 0.0)
        level = -_dot(mismatch, self.slope) / _dot(self.slope, self.slope)
        mismatch.add_(self.slope, alpha=level)
        squared = _dot(mismatch, mismatch)
        gradient = self.coefficients.times(mismatch + self.pull, factor)
        value = squared / 4 + _dot(mismatch, self.pull) / 2
        return _Point(factor, value, gradient, mismatch, math.sqrt(squared), level)

    def _step(self) -> None:
        at = self.at
        stride = self.stride
        move = self.curvature.direction(at.gradient, lambda vector: (vector @ self.preconditioner).mul_(stride))
        slope = _dot(move, at.gradient)
        for _ in range(8):
            trial = self._evaluate(at.factor + move)
            onward = _dot(move, trial.gradient)
            # Near the end the value is mostly rounding, but its slope is not.
            if trial.value < at.value or abs(onward) < -0.9 * slope:
                break
            move = move.mul_(0.3)
            slope = slope * 0.3
        else:
            self.curvature = CompactLBFGS(at.factor, _PAIRS)
            self.stride = stride / 2
            return
        self.at = trial
        change = trial.gradient - at.gradient
        if onward - slope > 1e-30:
            self.curvature.remember(move, change, onward - slope)
            if self.steps % _ROUND < 2:
                self.stride = (onward - slope) / max(_dot(change, change @ self.preconditioner), 1e-300)

    def _end_round(self) -> bool:
        """Adjust the problem to the progress made. Returns whether the moments are now worth rounding."""
        at = self.at
        rounds = len(self.sizes) + 1
        self.sizes.append(at.size)
        # A mismatch far above its gradient is one that this target cannot remove. The cushion may be to blame.
        lead = at.size / max(float(at.gradient.norm()), 1e-300)
        cushioned = at.size < 10 * self.cushion
        slow = rounds >= 4 and at.size > 0.7 * self.sizes[rounds // 2 - 1]
        stalled = self.moments is None and slow and not cushioned
        too_thick = lead > 10 and cushioned
        self.cushion = min(self.cushion / (3 if too_thick else 1), 0.4 / rounds**2, 4 / rounds**3)
        if stalled:
            self.moments = self.own
            self.cushion = 0.0
        elif self.moments is not None:
            self.moments = self.moments + self.penalty * at.mismatch
            self.penalty = min(max(self.penalty * (1.5 if lead > 20 else 0.7 if lead < 6 else 1), 1.0), 1e4)
        if at.factor.dtype == torch.float32 and at.size < 2e-6 * math.sqrt(self.space.size):
            self._begin(at.factor.double())
        else:
            self._retarget(at.factor)
        return stalled or (self.moments is not None and rounds % 6 == 5)

    def shortfall(self) -> float:
        """About how far below the minimiser's value the bound of this iterate would be."""
        return self.unit * (max(_SPECTRAL * self.at.size - self.cushion, 0) - self.at.level)

    @torch.inference_mode()
    def advance(self, room: float, most: float, deadline: Deadline) -> Attempt:
        """Iterate until the bound may be within `room` of the minimiser's value, or there is other cause to look."""
        first = self.steps
        while self.steps - first < most and not self.is_late(deadline):
            began = time.monotonic()
            self.steps = self.steps + 1
            self._step()
            self.seconds += time.monotonic() - began
            deadline.report(f"step {self.steps}, gap about {self.shortfall() / self.scale:.0e}")
            if self.shortfall() <= room and self.at.size < self.tried / 2:
                break
            if self.steps >= _ROUND * (len(self.sizes) + 1) and self._end_round():
                break
        self.tried = self.at.size
        return Attempt(self._multiplier(), self.steps - first)

    def is_late(self, deadline: Deadline) -> bool:
        """Whether the time that is left is needed for the last bound."""
        return deadline.passed() or deadline.remaining() < _BOUND_STEPS * self.seconds / max(self.steps, 1)

    def _multiplier(self) -> Tensor:
        at = self.at
        z = self.z
        rows = at.factor.transpose(0, 1).flatten(0, 1).double()
        excess = (rows @ rows.T)[None].sub_(self.cost).sub_(z * z.mT, alpha=self.cushion)
        excess.diagonal(dim1=1, dim2=2).add_(self.cushion)
        multiplier = self.space.project_multiplier(
            excess.add_(self.variables["metric"], alpha=at.level) if at.level else excess
        )
        if self.moments is None:
            multiplier = self.space.aligned(self.cost, multiplier, z)
        return callers_multiplier(self.space, self.variables, multiplier.mul_(self.spread))

    def _moments(self) -> Tensor:
        """X after its next update. Before the first, the mismatch: it is positive along what keeps the bound low."""
        step = self.penalty * self.at.mismatch.double()
        return step if self.moments is None or self.moments is self.own else self.moments + step

    def moment_matrix(self) -> Tensor:
        return callers_moments(self.variables, self.coefficients.matrix(self._moments()[None]))

    def is_within(self, level: float, tol: float) -> bool:
        """Whether a proved `level` is, by the multiplier's estimate, within `tol` of the relaxation's value."""
        if self.moments is None or self.moments is self.own:
            return False
        moments = self._moments()
        values = [level, self.value + self.unit * self.at.level, self.value + self.unit * _dot(moments, self.wanted)]
        spare = tol - (max(values) - min(values))
        # X gives a ceiling only as far as it is PSD.
        return (
            spare >= 0
            and -float(eigvalsh(self.coefficients.matrix(moments[None])).clamp(max=0).sum()) * self.unit <= spare
        )

    def is_stuck(self) -> bool:
        """Whether doubling the steps, from a thousand or more, has gained nothing."""
        half = len(self.sizes) // 2
        return half >= 100 and min(self.sizes[half:]) > 0.9 * min(self.sizes[:half])
