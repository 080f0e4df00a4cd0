"""The search for one extreme M-eigenpair: choose a route, then condition, start, scout, polish and choose."""

import enum
import functools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._checks import chunk_bytes, chunks
from torchbiq._runtime import progress
from torchbiq.eigen import multistart, small
from torchbiq.eigen.backends import NATIVE, choose_backend, packed_entries
from torchbiq.eigen.multilinear import solve_pam
from torchbiq.eigen.multistart import Backend, Method, Settle
from torchbiq.eigen.records import Found, Keep, Problems, Request, Runs
from torchbiq.eigen.starts import default_count, random_starts, sparse_starts
from torchbiq.forms import DenseForm, Form, SparseForm
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.native import kernels
from torchbiq.optim.loop import Status

METHODS: dict[str, Method] = {"lbfgs": multistart.lbfgs, "cg": multistart.cg, "pam": solve_pam}


class Way(enum.Enum):
    GRID = enum.auto()  #: scan a grid of directions, then Newton in closed form
    SCOUT = enum.auto()  #: scout from many starts, then polish the best
    NAMED = enum.auto()  #: one algorithm from every start


class Route(NamedTuple):
    way: Way
    backend: Backend


def choose_route(form: Form, request: Request) -> Route:
    sizes = (form.m, form.n)
    # Few factors or few entries are cheaper to apply as they are, once dispatch no longer dominates.
    backend = choose_backend(request, form.device, sizes, 4, pays=packed_entries(sizes, 4) <= 2**14 + 4 * form.cost)
    if request.method != "auto":
        return Route(Way.NAMED, backend)
    scanned = set(sizes) <= set(small.SIZES) and request.starts is None and request.keep == Keep.WINNER
    return Route(Way.GRID if scanned and form.batch_shape.numel() else Way.SCOUT, backend)


def find_extreme(form: Form, request: Request) -> Found:
    """The search on a flat batch. Its runs are float64, in the tensors' unit."""
    route, count, found = choose_route(form, request), form.batch_shape[0], []
    follow = _scan_grid if route.way == Way.GRID else _from_starts
    with progress(count, "m_eig", "tensor") as bar:
        for part in chunks(count, _bytes_each(form, route, request), chunk_bytes(form.magnitude)):
            own = replace(request, starts=request.starts[part]) if isinstance(request.starts, Tensor) else request
            found.append(follow(form if part.stop - part.start == count else form.select(part), route, own))
            bar.update(part.stop - part.start)
    return Found.joined(found)


def _start_count(form: Form, request: Request) -> int:
    if isinstance(request.starts, Tensor):
        return request.starts.shape[1]
    return request.starts or int(min(default_count(form.m + form.n, form.cost), request.most_starts))


def _bytes_each(form: Form, route: Route, request: Request) -> int:
    size, entries = form.m + form.n, form.m * form.n
    if route.way == Way.GRID:
        in_place = route.backend is NATIVE and isinstance(form, DenseForm)
        return 400 if in_place else 16 * form.stored + 8000
    if route.backend is NATIVE:
        return 16 * form.stored + 32 * entries**2 + 32 * (size + 4) * _start_count(form, request)
    return 16 * form.stored + 8 * (4 * min(entries, form.stored) + 40 * size) * _start_count(form, request)


def _conditioned(form: Form, request: Request, packed: bool) -> Problems:
    precise = form.precise()
    kernel = PackedKernel(precise.to_dense(), precise.magnitude) if packed else precise.kernel()
    return Problems.conditioned(kernel, precise.magnitude, request, form.dtype)


@functools.lru_cache(8)
def _remembered_starts(sizes: tuple[int, int], count: int, seed: int, device: torch.device) -> Tensor:
    return random_starts(sizes, count, seed, torch.empty(0, dtype=torch.float64, device=device))


def _starts(form: Form, request: Request) -> Tensor:
    if isinstance(request.starts, Tensor):
        return request.starts
    count = _start_count(form, request)
    draw = _remembered_starts if count * (form.m + form.n) <= 2**15 else _remembered_starts.__wrapped__
    start = draw((form.m, form.n), count, request.seed, form.device)
    start = start.expand(form.batch_shape[0], -1, -1)
    if request.starts is None and isinstance(signed := form if request.sign > 0 else -form, SparseForm):
        return torch.cat([start, sparse_starts(signed.to(torch.float64), request.deadline)], 1)
    return start


def _from_starts(form: Form, route: Route, request: Request) -> Found:
    problems, start = _conditioned(form, request, packed=route.backend is NATIVE), _starts(form, request)
    if route.way == Way.NAMED:
        found = multistart.by_method(METHODS[request.method], problems, start, request)
    else:
        found = multistart.scout_and_polish(route.backend, problems, start, request)
    return found.in_original_units(problems.kernel, request.sign)


def _scan_grid(form: Form, route: Route, request: Request) -> Found:
    steps = min(request.max_iter, small.MAX_STEPS)
    if route.backend is NATIVE:  # it conditions each tensor itself, while that is in the cache
        entries = form.entries if isinstance(form, DenseForm) else form.precise().to_dense()
        runs = Runs(*kernels.search_small(entries, request.sign, *request.accuracy(form.m + form.n, form.dtype), steps))
    else:
        problems = _conditioned(form, request, packed=True)
        runs = small.solve_small(problems, steps, request.compile).in_original_units(problems.kernel, request.sign)
    if not runs.status.any():  # all CONVERGED
        return Found(runs)
    rows = runs.status.nonzero()[:, 0]
    if (runs.status == int(Status.NON_FINITE)).any():
        form.precise()  # names the entries that have become NaN since the form was made
    return Found(runs.with_rows(rows, _finish(form.select(rows), runs.rows(rows), route.backend, request)))


def _finish(form: Form, runs: Runs, backend: Backend, request: Request) -> Runs:
    """The general solver takes over the few problems that the grid's runs leave unfinished."""
    if request.max_iter <= small.MAX_STEPS:
        return replace(runs, status=torch.full_like(runs.status, Status.MAX_ITER))
    problems = _conditioned(form, request, packed=True)
    points = torch.cat([runs.point, _starts(form, replace(request, starts=8))], 1)
    control = replace(request.control(), max_iter=request.max_iter - small.MAX_STEPS)
    best = backend.polish(problems, points, control, Settle.BOTH_SIDES).winner()
    return replace(best, iterations=best.iterations + runs.iterations).in_original_units(problems.kernel, request.sign)
