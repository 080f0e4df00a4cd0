"""The `Route` protocol, and the steps that routes share."""

from abc import ABC, abstractmethod
from dataclasses import replace

from torch import Tensor

from torchbiq.eigen import multistart
from torchbiq.eigen.backends import TORCH
from torchbiq.eigen.multistart import Elimination
from torchbiq.eigen.options import VALUE_ROUNDING, SearchOptions
from torchbiq.eigen.runs import Problems, Runs, SearchResult
from torchbiq.forms import Form
from torchbiq.forms.diagonal import DiagonalEntry
from torchbiq.forms.kernel import Kernel


class Route(ABC):
    """One way to search a flat batch. It is made once for the whole batch, and then runs on each chunk."""

    backend = TORCH
    picks_own_starts = False  #: whether it chooses them as it goes, so that they cannot be shared out beforehand

    def __init__(self, form: Form, request: SearchOptions) -> None:  # noqa: B027
        """A route with a choice of backends makes it here."""

    @classmethod
    @abstractmethod
    def serves(cls, form: Form, request: SearchOptions) -> bool:
        """Whether it can answer this request."""

    @abstractmethod
    def cost(self, form: Form, request: SearchOptions) -> float:
        """Of one problem, roughly, in operations of a float32 matrix product. It is asked only if there is a rival."""

    @abstractmethod
    def bytes_each(self, form: Form, request: SearchOptions) -> int:
        """About how much memory the search of one problem takes. It only sets the size of the chunks."""

    @abstractmethod
    def run(self, form: Form, request: SearchOptions) -> SearchResult:
        """The runs on a chunk, in float64 and in the tensors' unit."""

    def run_late(self, form: Form, request: SearchOptions) -> SearchResult:
        """The answer once time has run out: the extreme diagonal entry, with its true residual."""
        diagonal = form.extreme_diagonal(request.sign)
        point = diagonal.point(form.m, form.n)
        if form.held_entries is None or form._unrounded is not None:
            return self.run_from(point, form, request)
        steps = diagonal.place.new_zeros(len(point), 1)
        runs = Runs(
            point, diagonal.value[:, None].double(), diagonal.residual(form.held_entries)[:, None], steps, steps
        )
        return SearchResult(runs.stopped())

    def kernel(self, precise: Form) -> Kernel:
        """The kernel that this route's backend takes."""
        return self.backend.kernel(precise)

    def conditioned(self, form: Form, request: SearchOptions) -> Problems:
        precise = form.precise()
        return Problems.conditioned(self.kernel(precise), precise.magnitude, request, form.dtype)

    def run_from(self, start: Tensor, form: Form, request: SearchOptions) -> SearchResult:
        """Screen from the points `(P, S, d)`, and polish the best."""
        problems = self.conditioned(form, request)
        found = multistart.screen_and_polish(self.backend, problems, start, request)
        return found.in_original_units(problems.kernel, request.sign)

    def no_worse_than(
        self, diagonal: DiagonalEntry | None, found: SearchResult, form: Form, request: SearchOptions
    ) -> SearchResult:
        """Polish the diagonal entries that beat their winners. They were no start, or float32 misranked them."""
        if diagonal is None:
            return found
        missed = request.sign * (found.winner.value[:, 0] - diagonal.value) > VALUE_ROUNDING * form.magnitude
        if not missed.any():
            return found
        rows = missed.nonzero()[:, 0]
        problems = self.conditioned(form.select(rows), request)
        start = diagonal.point(form.m, form.n)[rows]
        runs = self.backend.polish(problems, start, request.control(), Elimination.LONGER)
        runs = multistart.best_run(runs, request).in_original_units(problems.kernel, request.sign)
        is_better = request.sign * runs.value[:, 0] < request.sign * found.winner.value[rows, 0]
        return replace(found, winner=found.winner.with_rows(rows[is_better], runs.rows(is_better)))


def wanted_diagonal(form: Form, request: SearchOptions) -> DiagonalEntry | None:
    return form.extreme_diagonal(request.sign) if request.tries_diagonal else None
