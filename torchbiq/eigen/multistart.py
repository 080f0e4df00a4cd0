"""Local searches from many starts on any kernel: one named method, or screening and polishing for `"auto"`.

1. Screen: L-BFGS in float32 from every start, until it is clear which few are the lowest.
2. Polish: Newton's method in float64 on those candidates.
3. If the answer is small and lies in a soft valley, float32 may have misranked the starts. Newton's method then
   ranks many more of them.
"""

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from torchbiq._memory import chunk_bytes, chunks
from torchbiq._tuning import tuning
from torchbiq.eigen.options import NEWTON_LIMIT, Retain, SearchOptions
from torchbiq.eigen.runs import Problems, Runs, SearchResult
from torchbiq.forms.kernel import Kernel
from torchbiq.geometry import Spheres
from torchbiq.optim.cg import CG
from torchbiq.optim.lbfgs import LBFGS
from torchbiq.optim.loop import LoopOptions, Solver, Status, initial_status, minimize, stopping_residual
from torchbiq.optim.loop import Trace as Trace  # pickled results look for it here
from torchbiq.optim.newton import Newton
from torchbiq.optim.state import State

#: Takes problems and their starts `(P, S, d)` to the end of each run.
Method = Callable[[Problems, Tensor, LoopOptions], Runs]

CANDIDATES = 3  # more than one, since screening leaves near ties undecided
SCREEN_TOLERANCE = 3e-5  # the value's error is about its square, which is all that float32 holds
SCREEN_STEPS = 300  # a run that needs more is in a valley, where Newton's method does better
#: Where the value and a curvature are both below this fraction of the entries, float32 cannot rank the starts.
ILL_CONDITIONED_BELOW = 0.03
_SCREEN_QUARTERS = 3  # of a small `max_iter`; polishing needs few steps
# How many screened starts Newton's method ranks again, as far as the flops of one step of all of them allow.
_FEWEST_RERANKED = 8
_MOST_RERANKED = 64
_RERANKING_FLOPS = 2**32
_PIECE_BYTES = 2**27  # of the runs that advance together on a CPU
_COSTLY_WORKSPACE = 2**14  # above it, one needless step costs more than a look at the statuses after each
_ZERO = 64 * torch.finfo(torch.float64).eps  # of the entries: a value that only rounding keeps from 0


class Elimination(enum.IntEnum):
    """Which vector a polish puts at its exact minimum. That follows a narrow valley, for an eigenproblem a step."""

    NEVER = 0
    LONGER = 1
    BOTH_SIDES = 2  #: besides, every other start begins with its shorter vector at its minimum


class Backend(Protocol):
    """The two hot steps of `"auto"`: `screen` and `polish` below, or their native twins. See `backends/`."""

    def screen(self, problems: Problems, start: Tensor, control: LoopOptions) -> Runs: ...

    def polish(self, problems: Problems, start: Tensor, control: LoopOptions, elimination: Elimination) -> Runs: ...


def initial_state(solver: Solver, problems: Problems, start: Tensor) -> State:
    """The solver's state at `start`, with the problems' rule for stopping."""
    kernel = problems.kernel
    state = solver.init(kernel, start, problems.tolerance, magnitude=1)
    if problems.rtol is not None:
        per_loss = kernel.degree / len(kernel.sizes)
        zeros = torch.zeros_like(state["value"])
        state["offset"] = zeros + (kernel.shift / kernel.unit / per_loss)[:, None, None]
        state["rtol"] = zeros + problems.rtol * per_loss
        state["status"] = initial_status(state)
    return state


def run(solver: Solver, problems: Problems, start: Tensor, control: LoopOptions, floor: float = 0) -> Runs:
    """Run every start to its end. A residual within the fraction `floor` of the value counts as converged."""
    state = initial_state(solver, problems, start)
    if floor:
        state["floor"] = torch.full_like(state["value"], floor * problems.kernel.degree / len(problems.kernel.sizes))
    trace: list[Tensor] | None = None if control.trace is None else []
    outcome = minimize(solver, problems.kernel, state, replace(control, trace=trace))
    # A run that rounding stops has met its relative tolerance as far as it can.
    reached = torch.where(outcome["status"] == Status.STALLED, state["tolerance"], stopping_residual(state, outcome))
    status = outcome["status"].masked_fill(outcome["residual"] <= reached, Status.CONVERGED)
    return Runs.of(outcome | {"status": status}, trace)


def lbfgs(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    return run(LBFGS(Spheres(problems.kernel.sizes, start)), problems, start, control)


def cg(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    return run(CG(Spheres(problems.kernel.sizes, start)), problems, start, control)


def run_bytes(kernel: Kernel, hessian: bool = False) -> int:
    """About how much memory one start takes while it runs."""
    size = sum(kernel.sizes)
    numbers = kernel.workspace + 40 * size  # the solver's state is a few dozen vectors
    if hessian:
        numbers += 4 * kernel.workspace + 8 * size * size
    return 8 * numbers


def in_pieces(method: Method, problems: Problems, start: Tensor, control: LoopOptions, hessian: bool = False) -> Runs:
    """`method` on as many runs at a time as memory allows."""
    each = run_bytes(problems.kernel, hessian)
    budget = chunk_bytes(start, _PIECE_BYTES)
    blocks = []
    for rows in chunks(len(start), each * start.shape[1], budget):
        some = problems if rows.stop - rows.start == len(start) else problems.select(rows)
        parts = [method(some, start[rows, columns], control) for columns in chunks(start.shape[1], each, budget)]
        blocks.append(Runs.joined(parts, 1))
    return Runs.joined(blocks, 0)


def screen(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    """L-BFGS in float32, until it is clear which runs are the `control.candidates`."""

    def method(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
        solver = LBFGS(Spheres(problems.kernel.sizes, start), history_size=tuning.SCREEN_HISTORY)
        return run(solver, problems, start, control, tuning.SCREEN_FLOOR)

    rough = Problems(problems.kernel.to(torch.float32), problems.tolerance.clamp_min(SCREEN_TOLERANCE))
    return in_pieces(method, rough, start.float(), control)


def polish(problems: Problems, start: Tensor, control: LoopOptions, elimination: Elimination) -> Runs:
    """Converge from good points in float64, by Newton's method unless its Hessian would be too large."""
    if start.shape[-1] > NEWTON_LIMIT:
        return polish_without_hessian(problems, start, control)
    spheres = Spheres(problems.kernel.sizes, problems.tolerance)
    if control.max_iter == 0:
        elimination = Elimination.NEVER
    eliminates = elimination != Elimination.NEVER

    def method(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
        if elimination == Elimination.BOTH_SIDES and start.shape[1] > 1:
            start[:, 1::2] = problems.kernel.settled(start[:, 1::2], longer=False)
        if eliminates:
            start = problems.kernel.settled(start)
        return _run_closely(Newton(spheres, eliminates), problems, start, control)

    return in_pieces(method, problems, spheres.normalize(start.double()), replace(control, compile=False), hessian=True)


class _NearLBFGS(LBFGS):
    """From a good point a first step of the usual length would be halved a dozen times."""

    def _first_gamma(self, state: State) -> Tensor:
        curvature = 2 * state["value"].abs()  # what the spheres add; at the top of a sum of squares it is the most
        return self.first_multiple(state).minimum(1 / curvature.clamp_min(1))


def polish_without_hessian(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    """L-BFGS in float64."""
    spheres = Spheres(problems.kernel.sizes, problems.tolerance)

    def method(problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
        return _run_closely(_NearLBFGS(spheres), problems, start, control)

    return in_pieces(method, problems, spheres.normalize(start.double()), replace(control, compile=False))


def _run_closely(solver: Solver, problems: Problems, start: Tensor, control: LoopOptions) -> Runs:
    if problems.kernel.workspace > _COSTLY_WORKSPACE:
        solver.check_every = 1
    return run(solver, problems, start, control)


def _joined_traces(earlier: Tensor, later: Tensor, iterations: Tensor) -> Tensor:
    """Each start's later trace follows on from its own last step, not from the slowest start's."""
    both = torch.cat([earlier.to(later), later], 2)
    last = both.shape[2] - 1
    done = iterations[..., None]
    steps = torch.arange(last, device=both.device)
    in_later = (steps - done + earlier.shape[2]).clamp(max=last)
    places = torch.where(steps < done, steps, in_later)
    return both.take_along_dim(places[..., None], 2)


def _polish_after(
    backend: Backend, problems: Problems, earlier: Runs, control: LoopOptions, elimination: Elimination
) -> Runs:
    """Polish runs further. Their counts of iterations, and their traces, go on."""
    later = backend.polish(problems, earlier.point, control, elimination)
    if earlier.trace is not None and later.trace is not None:
        later = replace(later, trace=_joined_traces(earlier.trace, later.trace, earlier.iterations))
    return replace(later, iterations=earlier.iterations + later.iterations)


def _ill_conditioned_rows(problems: Problems, winner: Runs) -> Tensor:
    """The problems whose answer is small beside their entries and lies in a soft valley. A plain 0 is not small."""
    size = problems.relative_size(winner.value[:, 0])
    rows = ((size < ILL_CONDITIONED_BELOW) & (size > _ZERO)).nonzero()[:, 0]
    if len(rows) == 0 or winner.point.shape[-1] > NEWTON_LIMIT:
        return rows
    kernel = problems.kernel if len(rows) == len(size) else problems.kernel.select(rows)
    point = winner.point[rows]
    hessian = Spheres(kernel.sizes, point).hessian(point, kernel.gradient(point), kernel.hessian(point), radial=1.0)
    hessian.diagonal(dim1=-2, dim2=-1).sub_(ILL_CONDITIONED_BELOW)
    return rows[torch.linalg.cholesky_ex(hessian[:, 0]).info != 0]


def _rerank(backend: Backend, problems: Problems, screened: Runs, control: LoopOptions) -> Runs:
    """Candidates that Newton's method has chosen among many screened starts, polished."""
    size = screened.point.shape[-1]
    control = replace(control, max_iter=control.max_iter // 2)
    flops_each = size * (problems.kernel.workspace + 4 * size**2)
    affordable = _RERANKING_FLOPS // flops_each
    many = screened.lowest(max(_FEWEST_RERANKED, min(_MOST_RERANKED, affordable)))
    ranked = _polish_after(backend, problems, many, replace(control, candidates=CANDIDATES), Elimination.BOTH_SIDES)
    return _polish_after(backend, problems, ranked.lowest(CANDIDATES), control, Elimination.LONGER)


def best_run(runs: Runs, request: SearchOptions) -> Runs:
    """The winner. If time has run out, its rivals may have been cut short, so it does not count as converged."""
    if request.deadline.passed():
        return runs.winner().stopped()
    return runs.winner()


def screen_and_polish(backend: Backend, problems: Problems, start: Tensor, request: SearchOptions) -> SearchResult:
    """Screen from every start and polish the best few, or all if the request keeps them."""
    control = request.control()
    budget = min(_SCREEN_QUARTERS * request.max_iter // 4, SCREEN_STEPS)
    candidates = CANDIDATES if request.keep < Retain.ENDS else 0
    screened = backend.screen(problems, start, replace(control, max_iter=budget, candidates=candidates))

    control = replace(control, max_iter=request.max_iter - budget)
    has_small_value = (problems.relative_size(screened.value.amin(1)) < ILL_CONDITIONED_BELOW).any().item()
    elimination = Elimination.LONGER if has_small_value else Elimination.NEVER
    if not candidates:
        every = _polish_after(backend, problems, screened, control, elimination)
        return SearchResult(best_run(every, request), every)
    winner = _polish_after(backend, problems, screened.lowest(CANDIDATES), control, elimination).winner()

    has_other_starts = start.shape[1] > CANDIDATES
    if has_small_value and has_other_starts and control.max_iter > 1 and not control.deadline.passed():
        rows = _ill_conditioned_rows(problems, winner)
        if len(rows):
            some = problems if len(rows) == len(start) else problems.select(rows)
            rivals = [winner.rows(rows), _rerank(backend, some, screened.rows(rows), control)]
            winner = winner.with_rows(rows, Runs.joined(rivals, 1).winner())
    return SearchResult(best_run(winner, request), screened if request.keep == Retain.SCREENED else None)


def by_method(method: Method, problems: Problems, start: Tensor, request: SearchOptions) -> SearchResult:
    """One algorithm, from every start to its end."""
    every = in_pieces(method, problems, start, request.control())
    return SearchResult(best_run(every, request), every if request.keep else None)
