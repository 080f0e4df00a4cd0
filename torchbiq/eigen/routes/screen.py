"""The route for any form: screen from many starts, then polish the best. `multistart.py` has those two steps."""

import math

from torchbiq._progress import MIN_STAGE_SECONDS
from torchbiq._random import generator
from torchbiq.eigen.backends import TORCH, native_backend
from torchbiq.eigen.backends.base import Job
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.routes.base import Route, wanted_diagonal
from torchbiq.eigen.routes.small_variances import resolved
from torchbiq.eigen.runs import Runs, SearchResult
from torchbiq.eigen.starts import default_count, drawn_starts, has_grid, start_count, usual_starts
from torchbiq.forms import Form
from torchbiq.forms.diagonal import DiagonalEntry
from torchbiq.native.cuda.programs import Task

# Few factors or few entries are cheaper to apply as they are, once dispatch no longer dominates.
_DISPATCH_ENTRIES = 2**14  # the packed entries that the native kernels go through while torch dispatches
_NATIVE_SPEEDUP = 4  # for each entry

# The starts of one round, if there are several.
_ROUND_FLOPS = 2**30  # of one step of them all
_LARGEST_ROUND = 2**13

# The costs are fitted to timings from 8 × 8 to 700 × 700. They decide the route, never whether an answer is valid.
OVERHEAD_OF_STEP = 2e4  #: what the small operations between the products cost
FLOPS_A_SECOND = 5e10  #: roughly, in float32 on one core
_LBFGS_ITERATIONS = 300  # of one start, which converges slowly on a decaying spectrum
_NATIVE_ITERATIONS = 30  # the native kernels give up on a start sooner, and work from the cache
_DOUBLE_PRECISION_SLOWDOWN = 2


class Screen(Route):
    task = Task.FROM_STARTS

    def __init__(self, form: Form, request: SearchOptions) -> None:
        self.job = Job(self.task, (form.m, form.n))
        expansion_pays = self.job.packed_entries <= _DISPATCH_ENTRIES + _NATIVE_SPEEDUP * form.cost
        self.backend = native_backend(request, form.device, self.job, expansion_pays) or TORCH

    @classmethod
    def serves(cls, form: Form, request: SearchOptions) -> bool:
        return request.method == "auto" and (not has_grid(form, request) or form.batch_shape[0] == 0)

    def cost(self, form: Form, request: SearchOptions) -> float:
        expands = self.backend.is_native or form.kernel_is_dense
        expansion = _DOUBLE_PRECISION_SLOWDOWN * form.expansion_cost if expands else 0
        if expansion > FLOPS_A_SECOND * max(request.deadline.remaining(), MIN_STAGE_SECONDS):
            return math.inf  # an expansion cannot be stopped halfway
        if self.backend.is_native:
            each_start: float = _NATIVE_ITERATIONS * 4 * self.job.packed_entries
        else:
            each_start = _LBFGS_ITERATIONS * (form.cost + OVERHEAD_OF_STEP)
        return expansion + default_count(form.m + form.n, form.cost) * each_start

    def bytes_each(self, form: Form, request: SearchOptions) -> int:
        size = form.m + form.n
        entries = form.m * form.n
        copies = 16 * form.stored  # a float64 one, and the kernel's
        if self.backend.is_native:
            expansion = 32 * entries**2
            each_start = 32 * (size + 4)  # its outcomes
            return copies + expansion + each_start * start_count(form, request)
        each_start = 8 * (4 * min(entries, form.stored) + 40 * size)  # the kernel's products, and the solver's state
        return copies + each_start * start_count(form, request)

    def run(self, form: Form, request: SearchOptions) -> SearchResult:
        diagonal = wanted_diagonal(form, request)
        # The native kernels' problems share one array of starts; one each would cost a fifth more.
        found = self.run_from_usual(None if self.backend.is_native else diagonal, form, request)
        return resolved(self.no_worse_than(diagonal, found, form, request), form, request)

    def run_from_usual(self, diagonal: DiagonalEntry | None, form: Form, request: SearchOptions) -> SearchResult:
        """Under a time limit, very many starts are drawn and run in rounds, and the clock is read between those."""
        at_once = max(default_count(form.m + form.n, form.cost), min(_ROUND_FLOPS // form.cost, _LARGEST_ROUND))
        is_timed = request.deadline.remaining() < math.inf and request.keep == Retain.WINNER
        if not (is_timed and isinstance(request.starts, int) and request.starts > at_once):
            return self.run_from(usual_starts(form, request, diagonal), form, request)

        like = form.exemplar.double()
        winners = []
        for start in drawn_starts((form.m, form.n), request.starts, generator(request.seed), like, at_once):
            winners.append(self.run_from(start.expand(len(like), -1, -1), form, request).winner)
            if request.deadline.passed():
                break
        runs = Runs.joined(winners, 1)
        winner = runs.take((request.sign * runs.value).argmin(1, keepdim=True))
        return SearchResult(winner.stopped() if request.deadline.passed() else winner)
