"""The best bounds, witnesses and proofs found so far for a batch, and which problems are still open."""

import torch
from torch import Tensor

from torchbiq._checks import largest_entry, locate
from torchbiq.bounds.bracket import Scaled, attained
from torchbiq.certificate.result import Argument, Certificate, Proof, Verdict
from torchbiq.forms.exact import SMALLEST, flushed
from torchbiq.geometry import canonical_sign, norm


class Ledger:
    """Everything here is in the unit of the `Scaled` batch, along its one axis."""

    def __init__(self, batch: Scaled, tol: float, sign_only: bool) -> None:
        form = batch.form
        self.batch, self.tol, self.sign_only = batch, tol, sign_only
        self.width = tol * form.scale
        self.lower, self.upper = (torch.full_like(form.scale, -torch.inf), torch.full_like(form.scale, torch.inf))
        self.x, self.y = (form.scale.new_zeros(len(form.scale), size) for size in (form.m, form.n))
        self.argument = torch.zeros_like(form.scale, dtype=torch.long)
        self.multiplier = form.scale.new_zeros(len(form.scale), 0, 0)
        self.grams: dict[int, Tensor] = {}
        self.cuts: dict[int, Tensor] = {}

    def goal(self, rows: Tensor) -> Tensor:
        """The lower bound that would finish each problem."""
        upper = self.upper[rows]
        goal = upper - 0.999 * self.width[rows]
        return goal.clamp(max=1e-300).masked_fill(upper < 0, -torch.inf) if self.sign_only else goal

    def still_open(self, rows: Tensor) -> Tensor:
        return rows[self.lower[rows] < self.goal(rows)]

    def offer_witness(self, rows: Tensor, x: Tensor, y: Tensor) -> None:
        x, y = (canonical_sign(flushed(vector / norm(vector))) for vector in (x, y))
        upper = attained(self.batch.form.select(rows if len(self.upper) > 1 else slice(len(rows))), x, y)
        better = upper < self.upper[rows]
        rows = rows[better]
        self.upper[rows], self.x[rows], self.y[rows] = upper[better], x[better], y[better]

    def offer_bound(self, rows: Tensor, lower: Tensor, argument: Argument) -> Tensor:
        """Keep the bounds that are better, and return their mask so that the caller can file their proofs."""
        better = lower > self.lower[rows]
        self.lower[rows[better]] = lower[better]
        self.argument.index_fill_(0, rows[better], int(argument))
        return better

    def file_multipliers(self, rows: Tensor, multipliers: Tensor) -> None:
        if self.multiplier.shape[1:] != multipliers.shape[1:]:
            self.multiplier = multipliers.new_zeros(len(self.lower), *multipliers.shape[1:])
        self.multiplier[rows] = multipliers

    def _proof(self) -> tuple[Proof, Tensor]:
        """The evidence in the caller's unit, and what it costs each bound that tiny entries are rounded there."""
        batch, used = self.batch, self.argument == Argument.MULTIPLIER
        multiplier = self.multiplier * used[:, None, None] * batch.unit[:, None, None]
        grams = {row: gram * batch.unit[row] for row, gram in self.grams.items() if self.argument[row] == Argument.GRAM}
        cuts = {row: cuts for row, cuts in self.cuts.items() if self.argument[row] == Argument.CELLS}
        rows, sizes = used * (batch.form.m * batch.form.n), largest_entry(multiplier, 2)
        for row, gram in grams.items():
            rows[row], sizes[row] = 4 * len(gram), largest_entry(gram, 2)
        _require_range(batch.shaped(sizes))
        return Proof(batch.shaped(self.argument), batch.shaped(multiplier), grams, cuts), rows * (SMALLEST / batch.unit)

    def certificate(self) -> Certificate:
        batch, (proof, loss) = self.batch, self._proof()
        lower = batch.restore(self.lower - loss, -torch.inf, torch.float64)
        upper = batch.restore(self.upper, torch.inf, torch.float64)
        _require_range(torch.maximum(lower.abs(), upper.abs()))
        closed = batch.shaped(
            batch.form.is_within(upper.flatten() / batch.unit - lower.flatten() / batch.unit, self.tol)
        )
        verdict = torch.where(closed, int(Verdict.BORDERLINE), int(Verdict.UNDECIDED))
        verdict = verdict.masked_fill(lower > 0, Verdict.POSITIVE_DEFINITE).masked_fill(upper < 0, Verdict.NOT_PSD)
        return Certificate(lower, upper, batch.shaped(self.x), batch.shaped(self.y), verdict, proof, closed, self.tol)


def _require_range(sizes: Tensor) -> None:
    bad = ~(sizes < torch.finfo(sizes.dtype).max)
    if bad.any():
        raise ValueError(f"The bracket or its proof overflows float64{locate(bad)}; divide A by a power of two.")
