"""The route up to 3 × 3: scan a grid of directions, then Newton's method in closed form."""

from dataclasses import replace

import torch

from torchbiq.eigen.backends import TORCH, native_backend
from torchbiq.eigen.multistart import Elimination
from torchbiq.eigen.options import SearchOptions
from torchbiq.eigen.routes.base import wanted_diagonal
from torchbiq.eigen.routes.screen import Screen
from torchbiq.eigen.routes.small_variances import resolved
from torchbiq.eigen.runs import Runs, SearchResult
from torchbiq.eigen.small import newton
from torchbiq.eigen.starts import has_grid, shared_starts
from torchbiq.forms import Form
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.forms.kernel import Kernel
from torchbiq.native.cuda.programs import Task
from torchbiq.optim.loop import Status

_RESCUE_STARTS = 8  # for the rare problem that the grid leaves unfinished


class Grid(Screen):
    task = Task.SEARCH

    @classmethod
    def serves(cls, form: Form, request: SearchOptions) -> bool:
        return request.method == "auto" and has_grid(form, request) and form.batch_shape[0] > 0

    def bytes_each(self, form: Form, request: SearchOptions) -> int:
        return self.backend.scan_bytes(form, request)

    def kernel(self, precise: Form) -> Kernel:
        return PackedKernel(precise.to_dense(), precise.magnitude)

    def run(self, form: Form, request: SearchOptions) -> SearchResult:
        diagonal = None if self.backend.is_native else wanted_diagonal(form, request)  # its kernel tries that itself
        return resolved(self.no_worse_than(diagonal, self.scan(form, request), form, request), form, request)

    def scan(self, form: Form, request: SearchOptions) -> SearchResult:
        runs = self.backend.scan(form, request)
        if not runs.status.any():  # all CONVERGED
            return SearchResult(runs)
        rows = runs.status.nonzero()[:, 0]
        if (runs.status == int(Status.NON_FINITE)).any():
            form.precise()  # names the entries that have become NaN since the form was made
        return SearchResult(runs.with_rows(rows, self.finish(form.select(rows), runs.rows(rows), request)))

    def finish(self, form: Form, runs: Runs, request: SearchOptions) -> Runs:
        """The general solver takes over the few problems that the grid's runs leave unfinished."""
        if request.max_iter <= newton.MAX_STEPS:
            return runs.stopped()
        problems = self.conditioned(form, request)
        points = torch.cat([runs.point, shared_starts(form, _RESCUE_STARTS, request)], 1)
        control = replace(request.control(), max_iter=request.max_iter - newton.MAX_STEPS)
        backend = native_backend(request, form.device, self.job._replace(task=Task.FROM_STARTS)) or TORCH
        best = backend.polish(problems, points, control, Elimination.BOTH_SIDES).winner()
        best = replace(best, iterations=best.iterations + runs.iterations)
        return best.in_original_units(problems.kernel, request.sign)
