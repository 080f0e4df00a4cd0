"""The search for one extreme M-eigenpair: choose a route, then condition, start, scout, polish and choose."""

import enum
from dataclasses import replace

import torch
from torch import Tensor

from torchbiq._checks import chunks
from torchbiq._runtime import progress
from torchbiq.eigen import multistart, small
from torchbiq.eigen.multilinear import solve_pam
from torchbiq.eigen.multistart import Method
from torchbiq.eigen.records import Found, Keep, Problems, Request, Runs
from torchbiq.eigen.starts import default_count, random_starts, sparse_starts
from torchbiq.forms import Form, SparseForm
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.optim.loop import Status

METHODS: dict[str, Method] = {"lbfgs": multistart.lbfgs, "cg": multistart.cg, "pam": solve_pam}


class Route(enum.Enum):
    GRID = enum.auto()  #: scan a grid of directions, then Newton in closed form
    SCOUT = enum.auto()  #: scout from many starts, then polish the best
    NAMED = enum.auto()  #: one algorithm from every start


def choose_route(form: Form, request: Request) -> Route:
    if request.method != "auto":
        return Route.NAMED
    tiny = form.m in small.SIZES and form.n in small.SIZES
    return Route.GRID if tiny and request.starts is None and request.keep == Keep.WINNER else Route.SCOUT


def find_extreme(form: Form, request: Request) -> Found:
    """The search on a flat batch. Its runs are float64, in the tensors' unit."""
    route, count, found = choose_route(form, request), form.batch_shape[0], []
    shared = _shared_starts(form, request)
    with progress(count, "m_eig", "tensor") as bar:
        for part in chunks(count, _bytes_each(form, route, shared.shape[1])):
            piece, start = form.select(part).precise(), shared[part]
            kernel = PackedKernel(piece.to_dense(), piece.magnitude) if route == Route.GRID else piece.kernel()
            problems = Problems.conditioned(kernel, piece.magnitude, request, form.dtype)
            if route != Route.GRID and request.starts is None and isinstance(piece, SparseForm):
                start = torch.cat([start, sparse_starts(piece if request.sign > 0 else -piece, request.deadline)], 1)
            found.append(_follow(route, problems, start, request).in_original_units(problems.kernel, request.sign))
            bar.update(len(start))
    return Found.joined(found)


def _shared_starts(form: Form, request: Request) -> Tensor:
    if isinstance(request.starts, Tensor):
        return request.starts
    count = request.starts or int(min(default_count(form.m + form.n, form.cost), request.most_starts))
    like = torch.empty(0, dtype=torch.float64, device=form.device)
    return random_starts((form.m, form.n), count, request.seed, like).expand(form.batch_shape[0], -1, -1)


def _bytes_each(form: Form, route: Route, starts: int) -> int:
    per_start = 8 * (4 * min(form.m * form.n, form.stored) + 40 * (form.m + form.n))
    return 16 * form.stored + (8000 if route == Route.GRID else starts * per_start)


def _follow(route: Route, problems: Problems, start: Tensor, request: Request) -> Found:
    if route == Route.NAMED:
        return multistart.by_method(METHODS[request.method], problems, start, request)
    if route == Route.SCOUT or len(start) == 0:
        return multistart.scout_and_polish(problems, start, request)
    return Found(_finished(problems, small.solve_small(problems, request.max_iter, request.compile), start, request))


def _finished(problems: Problems, runs: Runs, start: Tensor, request: Request) -> Runs:
    """The general solver takes over the few problems that the grid's runs leave unfinished."""
    unfinished = runs.status == int(Status.RUNNING)
    if request.max_iter <= small.MAX_STEPS:
        return replace(runs, status=runs.status.masked_fill(unfinished, Status.MAX_ITER))
    rows = unfinished.nonzero()[:, 0]
    if len(rows) == 0:
        return runs
    control = replace(request.control(), max_iter=request.max_iter - small.MAX_STEPS)
    points = torch.cat([runs.point[rows], start[rows, :8]], 1)
    best = multistart.polish(problems.select(rows), points, control, settle=True).winner()
    return runs.with_rows(rows, replace(best, iterations=best.iterations + runs.iterations[rows]))
