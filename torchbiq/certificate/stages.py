"""The stages of a proof, from the cheapest bound to the dearest.

The entries give a first bound and a local search the witness. Then come the unfolding, the sum-of-squares bound of
order 0, and for the few problems that it leaves open, higher orders and branch and bound. `Prover.plan` has the order.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbiq._memory import MEMORY_LIMIT, chunk_bytes, chunks
from torchbiq._progress import MIN_STAGE_SECONDS, Deadline
from torchbiq.bounds.bracket import SAFETY, TIME_FOR_SEARCH, dense_twin, densify
from torchbiq.bounds.branch import MAX_CELLS, WITNESS_DIVISOR, Cones
from torchbiq.bounds.components import GROUP, component_bound, group_bound
from torchbiq.bounds.sdp.gram import GramSpace, gram_size, pack_multiplier
from torchbiq.bounds.sdp.relaxation import EVEN_SHARES, MAX_GRAM_SIZE, ROUGH_PROGRESS, Relaxation, Target, by_factor
from torchbiq.bounds.squared import block_bytes, solve_blocks
from torchbiq.certificate.incumbents import Incumbents
from torchbiq.certificate.result import Argument, Reason
from torchbiq.certificate.small import prove, small_prover
from torchbiq.eigen.backends.base import Native, small_search
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.search import find_extreme
from torchbiq.forms import FactoredForm, Form, OuterProductForm
from torchbiq.forms.squares import SumOfSquares

# Up to this `mn` the bounds on the unfolding take milliseconds, and leave nothing for the principal components to gain.
_FEW_ENTRIES = 256
# Rough rates on one core. They decide what is worth starting, never what is valid.
_EIGH_SECONDS = 4e-10  # per cubed row
_FLOP_SECONDS = 4e-11
_BYTES_A_NUMBER = 32  # that a form stores, with its float64 copies
_SMALL_BOUND_BYTES = 2**12  # for the entries and the results of one problem up to 3 × 3
_OWN_CUSHION = 2**-40  # of a form's own bound, whose last bits may differ when `verify` asks for it again

# The local search.
_SEARCH_ITERATIONS = 1000
_STEPS_A_START = 100  # that it usually takes
_FEWEST_STARTS = 4

# The time that a stage needs to be of use, in eigenproblems of its Gram matrix's size.
_TO_GUESS = 1
_TO_ROUND_MOMENTS = 3
_TO_SOLVE_BY_FACTOR = 5
_TO_SOLVE_BATCHED = 50

# Solvers work to a tenth of the width, which leaves the rest for the witness and for rounding.
_WIDTH_DIVISOR = 10
_FINEST_GAP = 1e-15

# Where the hierarchy and branch and bound compete. Sides are those of the smaller sphere.
_CHEAP_FIRST_ORDER = 200  # free parameters, up to which order 1 goes first
_QUICK_BRANCH_SIDE = 4  # up to which a short try of branch and bound goes before the rest of the hierarchy
_QUICK_BRANCH_CELLS = 5000
_MOST_BRANCH_SIDE = 8  # beyond which it never closes
_TIME_FOR_SOS = 0.6  # of what is left, if branch and bound can follow
# Between two offers of its witness and its bound, the cones grow by this factor and this many more.
_CELL_GROWTH = 4
_FIRST_CELLS = 2000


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
        self.expansion_seconds = _FLOP_SECONDS * self.form.expansion_cost

    def pieces(self, rows: Tensor, bytes_each: int) -> Iterator[tuple[Tensor, Form]]:
        for part in chunks(len(rows), bytes_each, chunk_bytes(rows)):
            yield rows[part], self.form if len(self.incumbents.lower) == 1 else self.form.select(rows[part])

    def obstacle(self, order: int, eigenproblems: float) -> Reason | None:
        """What a Gram matrix of this order lacks: memory, or the time to decompose it that often."""
        size = gram_size(self.long, self.short, order)
        if size > MAX_GRAM_SIZE or self.long * self.short > self.form.most_unfolded:
            return Reason.MEMORY
        if not self.affords(eigenproblems, size, self.expansion_seconds):
            return Reason.TIME
        return None

    def affords(self, eigenproblems: float, size: int, seconds: float = 0) -> bool:
        needed = seconds + eigenproblems * _EIGH_SECONDS * size**3
        return needed <= max(self.deadline.remaining(), MIN_STAGE_SECONDS)

    def plan(self) -> list[Stage]:
        """The stages in order. Those that always run come first."""
        guess = functools.partial(self.relax, order=0, iterate=False)
        stages = [Stage("entries", self.read_entries, always=True)]
        if backend := small_prover(self.request, self.form.device, self.form.m, self.form.n):
            stages.append(Stage("sum of squares", functools.partial(self.prove_natively, backend), always=True))
            stages += [Stage("local search", self.search), Stage("unfolding", guess)]
        elif self.long <= 3 and self.incumbents.sign_only:
            # For most small tensors the best start settles the sign, with no search from it.
            stages.append(Stage("local search", functools.partial(self.search, max_iter=0), always=True))
            stages += [Stage("unfolding", guess, always=True), Stage("local search", self.search)]
        else:
            stages.append(Stage("local search", self.search, always=True))
            if isinstance(self.form, SumOfSquares) and self.long * self.short > _FEW_ENTRIES:
                stages.append(Stage("components", self.bound_components, always=True))
            stages.append(Stage("unfolding", guess, always=True))
        stages.append(Stage("blocks", self.split_blocks))
        stages.append(Stage("sum of squares", functools.partial(self.relax, order=0)))
        if self.short <= 2:  # the first order is exact
            return stages

        hierarchy = [Stage(f"order {order}", functools.partial(self.relax, order=order)) for order in (1, 2)]
        # Order 1 is batched, and unharmed by a continuum of minimisers; but it grows fast with the long side.
        if GramSpace(self.long, self.short, 1, self.form.magnitude).freedom <= _CHEAP_FIRST_ORDER:
            stages.append(hierarchy.pop(0))
        if self.short <= _QUICK_BRANCH_SIDE:
            stages.append(Stage("branch and bound", functools.partial(self.branch, max_cells=_QUICK_BRANCH_CELLS)))
        return [*stages, *hierarchy, Stage("branch and bound", functools.partial(self.branch, max_cells=MAX_CELLS))]

    def read_entries(self, rows: Tensor) -> None:
        """A bound for every problem that needs no eigenvalue."""
        for part, form in self.pieces(rows, _BYTES_A_NUMBER * self.form.stored):
            lower, argument = form.first_bound()
            if argument == Argument.OWN.name:
                lower = lower - _OWN_CUSHION * lower.abs()
            self.incumbents.offer_bound(part, lower, Argument[argument])

    def search(
        self, rows: Tensor, start: tuple[Tensor, Tensor] | None = None, max_iter: int = _SEARCH_ITERATIONS
    ) -> None:
        """A local search, from the usual starts or from one given point for each problem."""
        deadline = self.deadline.fraction_of_time(TIME_FOR_SEARCH, MIN_STAGE_SECONDS)
        form = self.form if len(rows) == len(self.incumbents.lower) else self.form.select(rows)
        # Where one search would not fit in the time, a few starts that converge beat many that do not.
        affordable = max(_FEWEST_STARTS, deadline.remaining() / (_STEPS_A_START * _FLOP_SECONDS * form.cost))
        starts = None if start is None else torch.cat(start, 1)[:, None]
        request = replace(self.request, max_iter=max_iter, starts=starts, most_starts=affordable, deadline=deadline)
        best = find_extreme(form, request).winner.point[:, 0]
        for part in chunks(len(rows), _BYTES_A_NUMBER * form.stored, chunk_bytes(rows)):
            self.incumbents.offer_witness(rows[part], *best[part].split((form.m, form.n), 1))

    def bound_components(self, rows: Tensor) -> None:
        """The bound for sums of squares with fewer negative terms than `mn`, or with too many entries for another."""
        form = cast(SumOfSquares, self.form)
        size = form.m * form.n
        incumbents = self.incumbents
        deadline = self.deadline.fraction_of_time(0.5, MIN_STAGE_SECONDS)
        counts = (form.weights[rows] < 0).sum(1).tolist()
        for row, count in zip(rows.tolist(), counts, strict=True):
            if deadline.passed():
                return
            if count == 0:
                continue
            if form.has_few_factors:
                if count >= min(size, MAX_GRAM_SIZE) or not self.affords(1, count, 2 * _FLOP_SECONDS * count**2 * size):
                    continue
                bound = component_bound(cast(FactoredForm, form.select(row).factored()), deadline)
            elif self.affords(1 / 2, min(form.weights.shape[1], GROUP)):  # half, without the vectors
                bound = group_bound(cast(OuterProductForm, form.select(row)), deadline)
            else:
                continue
            if incumbents.offer_bound(rows.new_tensor([row]), bound.lower[None], Argument.COMPONENTS):
                incumbents.margin[row] = bound.margin
                incumbents.component_bounds[row] = bound

    def prove_natively(self, backend: Native, rows: Tensor) -> None:
        """A witness and the bound of order 0, for forms up to 3 × 3."""
        incumbents = self.incumbents
        deadline = self.deadline.fraction_of_time(1, MIN_STAGE_SECONDS)
        for part, form in self.pieces(rows, _BYTES_A_NUMBER * self.form.stored + _SMALL_BOUND_BYTES):
            found = prove(backend, form.to_dense(), small_search(self.request), incumbents.wanted, deadline)
            incumbents.offer_witness(part, found.x, found.y)
            of_entries = SAFETY * form.entry_error()
            better = incumbents.offer_bound(part, found.lower - of_entries, Argument.MULTIPLIER)
            incumbents.margin[part[better]] = (found.margin + of_entries)[better]
            incumbents.record_multipliers(part[better], found.multiplier[better])

    def split_blocks(self, rows: Tensor) -> None:
        """Solve exactly the forms with only squared terms on one side."""
        bytes_each = block_bytes(self.form)
        if bytes_each > MEMORY_LIMIT or (self.form.expansion_cost and self.obstacle(0, _TO_GUESS)):
            return
        for part, form in self.pieces(rows, bytes_each):
            sides = form.squared_sides()
            for side, argument in enumerate((Argument.BLOCKS_IN_X, Argument.BLOCKS_IN_Y)):
                chosen = sides[:, side].nonzero()[:, 0]
                if len(chosen) == 0:
                    continue
                found = solve_blocks(form.select(chosen), side, self.has_room)
                if found is not None:
                    self.incumbents.offer_witness(part[chosen], found["x"], found["y"])
                    better = self.incumbents.offer_bound(part[chosen], found["lower"], argument)
                    self.incumbents.margin[part[chosen][better]] = found["margin"][better]
                    sides[chosen] = False

    def has_room(self, count: int, size: int) -> bool:
        """Whether there is still time, and memory, for the eigenvalues of that many matrices of that size."""
        fits = _BYTES_A_NUMBER * size**2 <= MEMORY_LIMIT
        return not self.deadline.passed() and fits and self.affords(count / 2, size)  # half, without the vectors

    def relax(self, rows: Tensor, order: int, iterate: bool = True) -> None:
        """The SOS bound of one order, or without `iterate` only the multipliers that can be guessed."""
        incumbents = self.incumbents
        factored = by_factor(gram_size(self.long, self.short, order), order)
        if not iterate:
            obstacle = self.obstacle(order, _TO_GUESS)
        elif factored:
            obstacle = self.obstacle(order, _TO_SOLVE_BY_FACTOR)
        else:
            obstacle = self.obstacle(order, _TO_SOLVE_BATCHED)
        if obstacle is Reason.TIME or (obstacle and order == 0):
            incumbents.reason[rows] = obstacle
        elif obstacle and order == 1:  # a gap at order 0 is common, and order 1 is its remedy
            incumbents.reason[rows[incumbents.reason[rows] == Reason.RELAXATION]] = obstacle
        if obstacle:
            return

        bytes_each = Relaxation.bytes_each(self.form.m, self.form.n, order)
        if iterate:
            branch_can_follow = 3 <= self.short <= _MOST_BRANCH_SIDE
            deadline = self.deadline.fraction_of_time(_TIME_FOR_SOS if branch_can_follow else 1)
        else:
            deadline = self.deadline.fraction_of_time(1, MIN_STAGE_SECONDS)
            bytes_each //= 2
        incumbents.reason[rows] = Reason.TIME
        for part, form in self.pieces(rows, bytes_each):
            if deadline.passed():
                return
            entries, error = densify(form)
            relaxation = Relaxation(entries, error, order)
            if not (iterate and factored):
                relaxation.guess(incumbents.goal(part))
            if iterate:
                revise = functools.partial(self.revise, relaxation, part, dense_twin(form, entries))
                relaxation.solve(self.target(part), revise, deadline, min_progress=ROUGH_PROGRESS)
                incumbents.reason[part[~relaxation.late]] = Reason.RELAXATION
            self.record_proof(part, relaxation)

    def target(self, rows: Tensor) -> Target:
        incumbents = self.incumbents
        tol = (incumbents.width(rows) / _WIDTH_DIVISOR).clamp_min(_FINEST_GAP)
        return Target(incumbents.x[rows], incumbents.y[rows], incumbents.goal(rows), tol)

    def revise(self, relaxation: Relaxation, rows: Tensor, form: Form, short: Tensor) -> Target:
        """Search from the rounded moments of those of `rows` that fall `short`."""
        if self.obstacle(0, _TO_ROUND_MOMENTS) is None:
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
        """Branch and bound, a problem at a time."""
        if self.short > _MOST_BRANCH_SIDE or self.obstacle(0, _TO_GUESS):
            return
        pairs_of_orthants = 2 ** (self.short - 1) * self.short**2
        if not self.affords(pairs_of_orthants, self.long):
            return
        incumbents = self.incumbents
        for done, row in enumerate(rows.split(1)):
            if self.deadline.passed():
                incumbents.reason[rows[done:]] = Reason.TIME
                return
            entries, error = densify(self.form.select(row))
            cones = Cones(entries[0], error[0])
            width = float(incumbents.width(row))
            deadline = self.deadline.fraction_of_time(min(1.0, EVEN_SHARES / (len(rows) - done)))
            while len(incumbents.still_open(row)):
                cells = cones.cells
                next_cells = min(max_cells, _CELL_GROWTH * cells + _FIRST_CELLS)
                cones.refine(float(incumbents.goal(row)), width, next_cells, deadline)
                if cones.value < float(incumbents.upper[row]) - width / WITNESS_DIVISOR:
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
