"""The stages of a proof, from the cheapest bound to the dearest."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._memory import MEMORY_LIMIT, chunk_bytes, chunks
from torchbiq._progress import MIN_STAGE_SECONDS, Deadline
from torchbiq.bounds.bracket import EPS, dense_twin, densify, margin
from torchbiq.bounds.branch import MAX_CELLS, Cones
from torchbiq.bounds.components import component_bound
from torchbiq.bounds.gershgorin import lowest_disc
from torchbiq.bounds.sdp.gram import GramSpace, gram_size, pack_multiplier
from torchbiq.bounds.sdp.relaxation import MAX_GRAM_SIZE, Relaxation, Target, by_factor
from torchbiq.bounds.squared import block_bytes, recognise, solve_blocks
from torchbiq.certificate.incumbents import Incumbents
from torchbiq.certificate.result import Argument, Reason
from torchbiq.eigen.backends import NATIVE
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.search import choose_route, find_extreme
from torchbiq.forms import FactoredForm, Form, SparseForm
from torchbiq.forms.floating_point import UNDERFLOW
from torchbiq.native import kernels

#: Sparse input gets the bounds that need an `mn × mn` matrix only up to this `mn`.
SPARSE_GRAM_LIMIT = 400
# Up to this `mn` the bounds on the unfolding take milliseconds, and leave nothing for the principal components to gain.
_FEW_ENTRIES = 256
# Rough rates on one core. They decide what is worth starting, never what is valid.
_EIGH_SECONDS = 4e-10  # per cubed row
_FLOP_SECONDS = 4e-11


class Stage(NamedTuple):
    name: str  # for the progress bar
    run: Callable[[Tensor], None]  # on the rows that are still open
    always: bool = False  # whether it runs whatever the time limit


class Prover:
    def __init__(self, incumbents: Incumbents, deadline: Deadline, request: SearchOptions) -> None:
        self.incumbents = incumbents
        self.deadline = deadline
        self.request = request
        self.form = incumbents.batch.form
        self.long = max(self.form.m, self.form.n)
        self.short = min(self.form.m, self.form.n)
        factored = isinstance(self.form, FactoredForm)
        self.expansion = 2 * _FLOP_SECONDS * self.form.stored * self.long * self.short if factored else 0.0  # seconds

    def pieces(self, rows: Tensor, bytes_each: int) -> Iterator[tuple[Tensor, Form]]:
        for part in chunks(len(rows), bytes_each, chunk_bytes(rows)):
            yield rows[part], self.form if len(self.incumbents.lower) == 1 else self.form.select(rows[part])

    def obstacle(self, order: int, eigenproblems: float) -> Reason | None:
        """What a Gram matrix of this order lacks: memory, or the time to decompose it that often."""
        size = gram_size(self.long, self.short, order)
        if size > MAX_GRAM_SIZE or (isinstance(self.form, SparseForm) and self.long * self.short > SPARSE_GRAM_LIMIT):
            return Reason.MEMORY
        return None if self.affords(eigenproblems, size, self.expansion) else Reason.TIME

    def affords(self, eigenproblems: float, size: int, seconds: float = 0) -> bool:
        return seconds + eigenproblems * _EIGH_SECONDS * size**3 <= max(self.deadline.remaining(), MIN_STAGE_SECONDS)

    def plan(self) -> list[Stage]:
        """The stages in order. Those that always run come first."""
        native = choose_route(self.form, self.request).backend is NATIVE and 2 <= self.short <= self.long <= 3
        tiny = self.long <= 3 and self.incumbents.sign_only
        guess = functools.partial(self.relax, order=0, iterate=False)

        stages = [
            Stage("entries", self.read_entries, always=True),
            Stage("local search", functools.partial(self.search, max_iter=0 if tiny else 1000), always=True),
        ]
        if isinstance(self.form, FactoredForm) and self.long * self.short > _FEW_ENTRIES:
            stages.append(Stage("components", self.bound_components, always=True))
        if native:
            stages.append(Stage("sum of squares", self.bound_natively, always=True))
        else:
            stages.append(Stage("unfolding", guess, always=True))
        if tiny:
            stages.append(Stage("local search", self.search))
        if native:
            stages.append(Stage("unfolding", guess))
        stages.append(Stage("blocks", self.split_blocks))
        stages.append(Stage("sum of squares", functools.partial(self.relax, order=0)))
        if self.short <= 2:  # the first order is exact
            return stages

        hierarchy = [Stage(f"order {order}", functools.partial(self.relax, order=order)) for order in (1, 2)]
        # Order 1 is batched, and unharmed by a continuum of minimisers; but it grows fast with the long side.
        if GramSpace(self.long, self.short, 1, self.form.magnitude).freedom <= 200:
            stages.append(hierarchy.pop(0))
        if self.short <= 4:
            stages.append(Stage("branch and bound", functools.partial(self.branch, max_cells=5000)))
        return [*stages, *hierarchy, Stage("branch and bound", functools.partial(self.branch, max_cells=MAX_CELLS))]

    def read_entries(self, rows: Tensor) -> None:
        """A bound for every problem that needs no eigenvalue."""
        for part, form in self.pieces(rows, 32 * self.form.stored):
            if isinstance(form, FactoredForm):
                mass = (form.weights.clamp(max=0) * form.factors.flatten(2).norm(dim=2).square()).sum(1)
                lower = mass * (1 + 4 * (form.m * form.n + form.entry_roundings) * EPS)
                lower -= 4 * UNDERFLOW * (form.weights < 0).any(1).to(mass)
                if form.shift is not None:
                    lower += form.shift - 8 * EPS * form.shift.abs() - 4 * UNDERFLOW * form.shift.sign().abs()
                self.incumbents.offer_bound(part, lower, Argument.SQUARES)
            else:
                self.incumbents.offer_bound(part, lowest_disc(form), Argument.GERSHGORIN)

    def search(self, rows: Tensor, start: tuple[Tensor, Tensor] | None = None, max_iter: int = 1000) -> None:
        """A local search, from the usual starts or from one given point for each problem."""
        deadline = self.deadline.fraction_of_time(0.5, MIN_STAGE_SECONDS)
        form = self.form if len(rows) == len(self.incumbents.lower) else self.form.select(rows)
        # Where one search would not fit in the time, a few starts that converge beat many that do not.
        affordable = max(4, deadline.remaining() / (100 * _FLOP_SECONDS * form.cost))
        starts = None if start is None else torch.cat(start, 1)[:, None]
        request = replace(self.request, max_iter=max_iter, starts=starts, most_starts=affordable, deadline=deadline)
        best = find_extreme(form, request).winner.point[:, 0]
        for part in chunks(len(rows), 32 * form.stored, chunk_bytes(rows)):
            self.incumbents.offer_witness(rows[part], *best[part].split((form.m, form.n), 1))

    def bound_components(self, rows: Tensor) -> None:
        """The bound for factored forms with fewer negative terms than `mn`."""
        assert isinstance(self.form, FactoredForm)
        size = self.form.m * self.form.n
        incumbents = self.incumbents
        deadline = self.deadline.fraction_of_time(0.5, MIN_STAGE_SECONDS)
        counts = (self.form.weights[rows] < 0).sum(1).tolist()
        for row, count in zip(rows.tolist(), counts, strict=True):
            if deadline.passed():
                return
            if not 0 < count < min(size, MAX_GRAM_SIZE):
                continue
            if not self.affords(1, count, 2 * _FLOP_SECONDS * count**2 * size):
                continue
            bound = component_bound(self.form.select(row), deadline)
            if incumbents.offer_bound(rows.new_tensor([row]), bound.lower[None], Argument.COMPONENTS):
                incumbents.margin[row] = bound.margin
                incumbents.component_bounds[row] = bound

    def bound_natively(self, rows: Tensor) -> None:
        """The bound of order 0 for tensors up to 3 × 3. Narrowing it far beyond `tol` costs next to nothing."""
        incumbents = self.incumbents
        deadline = self.deadline.fraction_of_time(1, MIN_STAGE_SECONDS)
        for part, form in self.pieces(rows, 32 * self.form.stored + 2**12):
            if deadline.passed():
                return
            entries, error = densify(form)
            gap = (incumbents.width(part) / 10).clamp(1e-15, 1e-11)
            found = kernels.bound_small(entries, torch.full_like(gap, 1e-9 if incumbents.sign_only else torch.inf), gap)
            error = error + 8 * EPS * found.multiplier.flatten(1).norm(dim=1)
            allowance = margin(form.m * form.n, 2 * found.trace + 3 * found.level.abs(), error)
            better = incumbents.offer_bound(part, found.level - allowance, Argument.MULTIPLIER)
            incumbents.margin[part[better]] = allowance[better]
            incumbents.record_multipliers(part[better], found.multiplier[better])

    def split_blocks(self, rows: Tensor) -> None:
        """Solve exactly the forms with only squared terms on one side."""
        sparse = isinstance(self.form, SparseForm)
        if not sparse and (block_bytes(self.form) > MEMORY_LIMIT or not self.affords(1, self.long)):
            return
        if isinstance(self.form, FactoredForm) and self.obstacle(0, 1):
            return
        for part, form in self.pieces(rows, block_bytes(self.form)):
            sides = recognise(form)
            for side, argument in enumerate((Argument.BLOCKS_IN_X, Argument.BLOCKS_IN_Y)):
                chosen = sides[:, side].nonzero()[:, 0]
                found = solve_blocks(form.select(chosen), side, self.has_room) if len(chosen) else None
                if found is not None:
                    self.incumbents.offer_witness(part[chosen], found["x"], found["y"])
                    better = self.incumbents.offer_bound(part[chosen], found["lower"], argument)
                    self.incumbents.margin[part[chosen][better]] = found["margin"][better]
                    sides[chosen] = False

    def has_room(self, count: int, size: int) -> bool:
        """Whether there is still time, and memory, for the eigenvalues of that many matrices of that size."""
        return not self.deadline.passed() and 32 * size**2 <= MEMORY_LIMIT and self.affords(count / 2, size)

    def relax(self, rows: Tensor, order: int, iterate: bool = True) -> None:
        """The SOS bound of one order, or without `iterate` only the multipliers that can be guessed."""
        incumbents = self.incumbents
        m, n = (self.form.m, self.form.n)
        factored = by_factor(gram_size(self.long, self.short, order), order)
        obstacle = self.obstacle(order, 1 if not iterate else 5 if factored else 50)
        if obstacle is Reason.TIME or (obstacle and order == 0):
            incumbents.reason[rows] = obstacle
        elif obstacle and order == 1:  # a gap at order 0 is common, and order 1 is its remedy
            incumbents.reason[rows[incumbents.reason[rows] == Reason.RELAXATION]] = obstacle
        if obstacle:
            return
        deadline = (
            self.deadline.fraction_of_time(0.6 if 3 <= self.short <= 8 else 1)
            if iterate
            else self.deadline.fraction_of_time(1, MIN_STAGE_SECONDS)
        )
        incumbents.reason[rows] = Reason.TIME
        for part, form in self.pieces(rows, Relaxation.bytes_each(m, n, order) // (1 if iterate else 2)):
            if deadline.passed():
                return
            entries, error = densify(form)
            relaxation = Relaxation(entries, error, order)
            if not (iterate and factored):
                relaxation.guess(incumbents.goal(part))
            if iterate:
                revise = functools.partial(self.revise, relaxation, part, dense_twin(form, entries))
                relaxation.solve(self.target(part), revise, deadline, min_progress=0.02)
                incumbents.reason[part[~relaxation.late]] = Reason.RELAXATION
            self.record_proof(part, relaxation)

    def target(self, rows: Tensor) -> Target:
        incumbents = self.incumbents
        return Target(
            incumbents.x[rows],
            incumbents.y[rows],
            incumbents.goal(rows),
            (incumbents.width(rows) / 10).clamp_min(1e-15),
        )

    def revise(self, relaxation: Relaxation, rows: Tensor, form: Form, short: Tensor) -> Target:
        """Search from the rounded moments of those of `rows` that fall `short`."""
        if self.obstacle(0, 3) is None:
            self.search(rows[short], relaxation.rounded(form.select(short), short))
        return self.target(rows)

    def record_proof(self, rows: Tensor, relaxation: Relaxation) -> None:
        order = relaxation.space.order
        better = self.incumbents.offer_bound(rows, relaxation.lower, Argument.GRAM if order else Argument.MULTIPLIER)
        self.incumbents.margin[rows[better]] = relaxation.margin[better]
        if order:
            grams = (relaxation.gram + relaxation.multiplier)[better]
            self.incumbents.grams.update(zip(rows[better].tolist(), grams, strict=True))
        else:
            multipliers = pack_multiplier(relaxation.multiplier[better], self.form.m, self.form.n)
            self.incumbents.record_multipliers(rows[better], multipliers)

    def branch(self, rows: Tensor, max_cells: int) -> None:
        if self.short > 8 or self.obstacle(0, 1) or not self.affords(2 ** (self.short - 1) * self.short**2, self.long):
            return
        incumbents = self.incumbents
        for done, row in enumerate(rows.split(1)):
            if self.deadline.passed():
                incumbents.reason[rows[done:]] = Reason.TIME
                return
            entries, error = densify(self.form.select(row))
            cones = Cones(entries[0], error[0])
            width = float(incumbents.width(row))
            deadline = self.deadline.fraction_of_time(min(1.0, 4 / (len(rows) - done)))  # leave time for the others
            while len(incumbents.still_open(row)):
                cells = cones.cells
                cones.refine(float(incumbents.goal(row)), width, min(max_cells, 4 * cells + 2000), deadline)
                if cones.value < float(incumbents.upper[row]) - width / 200:
                    x, y = cones.witness()
                    incumbents.offer_witness(row, x[None], y[None])
                    self.search(row, (x[None], y[None]))
                if incumbents.offer_bound(row, incumbents.lower.new_tensor([cones.lower]), Argument.CELLS).any():
                    incumbents.cuts[int(row)] = cones.proof()
                if deadline.passed():
                    incumbents.reason[row] = Reason.TIME
                    break
                if cones.cells == cells:
                    break
