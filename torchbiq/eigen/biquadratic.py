"""The extreme M-eigenvalues of a batch of biquadratic tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, chunks, require_choice, require_count
from torchbiq._runtime import generator, isolated, progress
from torchbiq.eigen import multistart, small
from torchbiq.eigen.gradients import differentiable
from torchbiq.eigen.multilinear import solve_pam
from torchbiq.eigen.multistart import Method, Trace, best_of, join
from torchbiq.eigen.starts import default_count, given_starts, random_starts, sparse_starts
from torchbiq.forms import Form, FormLike, SparseForm, as_form
from torchbiq.forms.base import Kernel
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.geometry import canonical_sign
from torchbiq.optim.loop import Control, State, Status

_METHODS: dict[str, Method] = {**multistart.METHODS, "pam": cast(Method, solve_pam)}
_MAX_ITER = {"auto": 1000, "lbfgs": 1000, "cg": 4000, "pam": 10000}


@dataclass(frozen=True)
class MEigenpair:
    """The best M-eigenpair that a local search found. It is not a proof: `certify` gives one.

    Attributes:
        value: `f(x, y)`, `(...)`.
        x, y: unit vectors `(..., m)` and `(..., n)`, each with its largest component positive.
        residual: the length of `(C(y) x - value x, D(x) y - value y)`, in the tensor's unit, `(...)`.
        converged: whether the residual is within `tol` times the scale, `(...)`.
        status: a `Status`, `(...)`.
        iterations: trial points, or PAM sweeps, of the winning start, `(...)`.
        starts: with `all_starts=True`, the result of every start, along an axis after the batch's.
        trace: with `trace=True`, the course of every start.
    """

    value: Tensor
    x: Tensor
    y: Tensor
    residual: Tensor
    converged: Tensor
    status: Tensor
    iterations: Tensor
    starts: "MEigenpair | None" = field(default=None, repr=False)
    trace: Trace | None = field(default=None, repr=False)


@isolated
def m_eig(
    A: FormLike,
    which: str = "smallest",
    method: str = "auto",
    starts: int | tuple[ArrayLike, ArrayLike] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    compile: bool = False,
    *,
    all_starts: bool = False,
    trace: bool = False,
) -> MEigenpair:
    """The smallest or largest M-eigenvalue of each tensor, by local search from many starts.

    The value and the vectors are differentiable with respect to `A`, and the value twice.

    Args:
        A: `(..., m, n, m, n)`, as a tensor, an array, a sparse tensor or a Form.
        which: "smallest" or "largest".
        method: "auto" is the tuned path. "lbfgs", "cg" and "pam" run that one algorithm to the end.
        starts: how many random starts, or the starts `(x0, y0)` themselves: `(S, m)` and `(S, n)` for all
            problems, `(..., m)` and `(..., n)` for one each, or `(..., S, m)` and `(..., S, n)`. By default
            the count grows with the size, and "auto" scans a grid for tensors up to 3 × 3.
        tol: the residual to reach, relative to the largest entry. By default 1e-10 in float64, and in
            float32 `1e-6 * max(8, m + n)`, or 4e-6 of the value if that is more.
        max_iter: the most iterations of one start.
        seed: of the random starts. The global generator is left alone.
        compile: fuse the hot steps with torch.compile. The first call takes up to a minute.
        all_starts: run every start to its end and return them all as `starts`.
        trace: return the value and residual of every start at every iteration as `trace`.
    """
    require_choice(which, multistart.SIGNS, "which")
    require_choice(method, _METHODS, "method")
    generator(seed)
    form = as_form(A)
    limit = multistart.checked_limits(tol, max_iter, _MAX_ITER[method])
    control = Control(
        limit,
        0 if all_starts or trace else multistart.FINALISTS,
        [] if trace else None,
        compile=compile,
        floor=multistart.floor(form.dtype, tol),
    )
    flat = form.flatten()
    with torch.inference_mode():
        if isinstance(starts, tuple | list) and len(starts) == 2:
            start: Tensor | int | None = given_starts(starts, (form.m, form.n), form.scale)
        else:
            start = None if starts is None else require_count(starts, "starts, unless it is (x0, y0),")
        runs = find_extreme(flat.detach(), multistart.SIGNS[which], method, start, tol, seed, control)
    runs = {name: multistart.released(state) for name, state in runs.items()}
    best = _pair(flat, runs["best"], form.batch_shape)
    if all_starts:
        best = replace(best, starts=_pair(flat.detach(), runs["all"], form.batch_shape, keep_starts=True))
    return replace(best, trace=multistart.trace_of(runs["all"], form.batch_shape)) if trace else best


def find_extreme(
    form: Form, sign: int, method: str, start: Tensor | int | None, tol: float | None, seed: int, control: Control
) -> dict[str, State]:
    """The "best" run of each form of a flat batch, and "all" of them unless `control` has finalists."""
    sizes, count = (form.m, form.n), len(form.scale)
    scan = method == "auto" and start is None and control.finalists > 0 and set(sizes) <= set(small.SIZES)
    scan = scan and not isinstance(form, SparseForm)
    hinted = start is None and isinstance(form, SparseForm) and not scan
    if not isinstance(start, Tensor):
        number = start or default_count(sum(sizes), form.cost)
        start = random_starts(sizes, number, seed, form.scale).expand(count, -1, -1)
    per_start = 8 * (4 * min(form.m * form.n, form.stored) + 40 * sum(sizes))
    each = 16 * form.stored + (0 if scan and control.compile else 4000 if scan else start.shape[1] * per_start)
    best, everything = [], []
    with progress(count, "m_eig", "tensor") as bar:
        for part in chunks(count, each):
            piece = form.select(part)
            kernel = PackedKernel(piece.to_dense(), piece.scale) if scan else piece.kernel()
            kernel = kernel if sign > 0 else -kernel
            tolerance = multistart.kernel_tolerance(kernel, piece.scale, tol)
            points = start[part]
            if hinted:
                points = torch.cat([points, sparse_starts(cast(SparseForm, piece if sign > 0 else -piece))], 1)
            if scan and len(points):
                runs = _scan_and_finish(cast(PackedKernel, kernel), points, tolerance, control)
            else:
                runs = multistart.search(_METHODS[method], kernel, points, tolerance, control)
            best.append(multistart.in_original_units(kernel, best_of(runs), sign))
            if not control.finalists:
                everything.append(multistart.in_original_units(kernel, runs, sign))
            bar.update(len(points))
    return {"best": join(best, 0)} | ({"all": join(everything, 0)} if everything else {})


def _scan_and_finish(kernel: PackedKernel, start: Tensor, tolerance: Tensor, control: Control) -> State:
    """The small kernel, and the general solver for the few problems that it leaves unfinished."""
    outcome = small.solve_small(kernel, tolerance.flatten(), control.max_iter, control.compile)
    rest = (outcome["status"].flatten() == Status.RUNNING).nonzero()[:, 0]
    if control.max_iter < small.MAX_STEPS:
        outcome["status"][rest] = Status.MAX_ITER
    elif len(rest):
        spent = outcome["iterations"][rest]
        control = replace(control, max_iter=control.max_iter - small.MAX_STEPS, compile=False)
        points = torch.cat([outcome["point"][rest], start[rest, :8]], 1)
        finished = best_of(multistart.polish(kernel.select(rest), points, tolerance[rest], control))
        finished["iterations"] = finished["iterations"] + spent
        outcome = {key: tensor.index_copy(0, rest, finished[key]) for key, tensor in outcome.items()}
    return outcome


@dataclass
class _Biquadratic:
    """A form as a function of the tensors that it stores."""

    form: Form

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        return self.form.with_tensors(tensors)(*point.split((self.form.m, self.form.n), -1))

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        return self.form.with_tensors(tensors).kernel()


def _pair(form: Form, runs: State, batch: torch.Size, keep_starts: bool = False) -> MEigenpair:
    sizes = (form.m, form.n)
    shape = (*batch, runs["value"].shape[1]) if keep_starts else batch
    point = torch.cat([canonical_sign(block) for block in runs["point"].flatten(0, 1).split(sizes, -1)], -1)
    value, point = differentiable(_Biquadratic(form.detach()), form.tensors, runs["value"].flatten(), point)
    x, y = (block.reshape(*shape, block.shape[-1]).clone() for block in point.split(sizes, -1))
    return MEigenpair(value.reshape(shape), x, y, **multistart.diagnostics(runs, shape))
