"""The extreme M-eigenvalues of a batch of biquadratic tensors."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchbiq import native
from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_choice
from torchbiq._choices import BackendName, MMethod, Which
from torchbiq._precision import full_precision_eager
from torchbiq._progress import live_progress
from torchbiq._torch_compat import is_traced, require_untraced
from torchbiq.eigen import captured, custom_ops, ratio
from torchbiq.eigen.backends.base import small_search
from torchbiq.eigen.gradients import Biquadratic, differentiable, inverse_hessians, is_tracked
from torchbiq.eigen.options import Arguments, Retain
from torchbiq.eigen.routes.named import METHODS
from torchbiq.eigen.runs import Eigenpair, Runs, SearchResult, with_canonical_signs
from torchbiq.eigen.search import search
from torchbiq.eigen.starts import checked_starts
from torchbiq.forms import DenseForm, FactoredForm, Form, FormLike, as_form
from torchbiq.forms.arithmetic import paired
from torchbiq.forms.overflow import Overflow
from torchbiq.forms.packed import Packed, is_captured
from torchbiq.forms.shapes import bilinear_size
from torchbiq.geometry import norm
from torchbiq.native import small
from torchbiq.optim.loop import Status, Trace


@dataclass(frozen=True, repr=False)
class MEigenpair(Eigenpair):
    """The best M-eigenpair that a local search found. It is not a proof: `certify` gives one.

    Attributes:
        value: `f(x, y)`, `(...)`.
        x, y: unit vectors `(..., m)` and `(..., n)`, each with its largest component positive.
        residual: the length of `(C(y) x - value x, D(x) y - value y)`, in the tensor's unit, `(...)`.
        converged: whether the residual met the tolerance, `(...)`.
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


def m_eig(
    A: FormLike,
    which: Which = "smallest",
    method: MMethod = "auto",
    starts: int | tuple[ArrayLike, ArrayLike] | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    compile: bool = False,
    *,
    all_starts: bool = False,
    trace: bool = False,
    backend: BackendName = "auto",
    B: FormLike | None = None,
    time_limit: float | None = None,
) -> MEigenpair:
    """The smallest or largest M-eigenvalue of each tensor, by local search from many starts.

    The value and the vectors are differentiable with respect to `A`, and the value twice. The call works
    under torch.compile and torch.export, unless `A` is sparse; and under torch.func and forward-mode AD if it is dense.

    Args:
        A: `(..., m, n, m, n)`, as a tensor, an array, a sparse tensor or a Form.
        which: "smallest" or "largest".
        method: "auto" is the tuned path. "lbfgs", "cg", "pam" and "pam-multilinear" run that one algorithm to the end.
        starts: how many random starts, or the starts `(x0, y0)` themselves: `(S, m)` and `(S, n)` for all
            problems, `(..., m)` and `(..., n)` for one each, or `(..., S, m)` and `(..., S, n)`. By default
            the count grows with the size, and "auto" scans a grid for tensors up to 3 × 3.
        tol: the residual to reach, relative to the largest entry. By default 1e-10, and 1e-6 of the value
            as well, as far as rounding allows. A named method on float32 input stops at `1e-6 * max(8, m + n)`.
        max_iter: the most iterations of one start.
        seed: of the random starts. The global generator is left alone.
        compile: on the torch backend, fuse the hot steps with torch.compile. The first call takes up to a minute.
        all_starts: run every start to its end and return them all as `starts`.
        trace: return the value and residual of every start at every iteration as `trace`.
        backend: "native" is the C++ kernels, for `method="auto"` up to about 30 × 30, and says why if it cannot serve.
            "torch" serves every call, on the tensor's device. "auto" takes the first where it can. CUDA has kernels
            up to 8 × 8; beyond that "native" uses the CPU's, and so does "auto" for a small batch.
        B: a positive form whose batch broadcasts with that of `A`. The value is then the extreme of
            `A(x, y) / B(x, y)`, differentiable in both. `tol`, `max_iter` and `residual` are those of the searches
            of `A - value B` in variables that whiten B, the last divided by B.
        time_limit: seconds for the whole batch. A tensor whose search it cuts short gets the best point so far, with
            status MAX_ITER. Every tensor is evaluated at least once, however short the limit.

    Returns:
        An `MEigenpair`: the `value`, `(...)`, unit vectors `x`, `(..., m)`, and `y`, `(..., n)`, and whether the search
        `converged`. The value is attained, but only `certify` proves that none lies beyond it.

    Example:
        >>> pair = tb.m_eig(tb.gallery.isotropic(lam=1.5, mu=1.0), "largest")
        >>> round(pair.value.item(), 6)  # λ + 2μ
        3.5
    """
    arguments = Arguments(which, method, tol, max_iter, seed, backend, time_limit)
    if B is not None:
        if all_starts or trace:
            raise ValueError("all_starts and trace follow one search, and a ratio takes several. Use A - value * B.")
        return _ratio_pair(A, B, starts, arguments, compile, Overflow(A, B))
    overflow = Overflow(A)
    return _routed_pair(overflow.set_aside(A), starts, arguments, compile, all_starts, trace)._marked(overflow)


def _routed_pair(
    A: FormLike, starts: Any, arguments: Arguments, compile: bool, all_starts: bool, trace: bool
) -> MEigenpair:
    if all_starts or trace:
        return _pair(A, starts, arguments, compile, all_starts=all_starts, trace=trace)
    if is_traced():
        dense = A.held_entries if isinstance(A, Form) else A
        if isinstance(dense, Tensor) and dense.layout == torch.strided:
            return _traced_pair(dense, starts, arguments, compile)
        if isinstance(A, FactoredForm) and is_captured(A):
            packed = Packed.of(A)
            return MEigenpair(**captured.pair_fields(packed, captured.find(packed, starts, arguments, compile)))
    elif (
        arguments.method == "auto" and starts is None and arguments.time_limit is None and arguments.backend != "torch"
    ):
        entries = small.plain_entries(A)
        if entries is not None and entries.is_cpu and not native.unavailable() and not is_tracked([entries]):
            return _direct_pair(entries, arguments)
    return _pair(A, starts, arguments, compile)


def _direct_pair(entries: Tensor, arguments: Arguments) -> MEigenpair:
    """Plain CPU tensors up to 3 × 3. Their kernel takes less than a few operations of torch, so NumPy wraps it."""
    request = small_search(arguments.checked())
    with small.progress_report(entries, "m_eig") as report:
        point, value, residual, status, iterations = small.search(entries, request, report)
    status[np.abs(value) > torch.finfo(entries.dtype).max] = Status.NON_FINITE
    batch = entries.shape[:-4]
    m, n = entries.shape[-2:]

    def real(array: NDArray[Any], *tail: int) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array).reshape(batch + tail)).to(entries.dtype)

    def codes(array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array.reshape(batch))

    x = real(point[..., :m], m)
    y = real(point[..., m:], n)
    converged = codes(status == Status.CONVERGED)
    pair = MEigenpair(real(value), x, y, real(residual), converged, codes(status), codes(iterations))
    if status.any():
        _finish_in_place(pair, entries, arguments)
    return pair


def _finish_in_place(pair: MEigenpair, entries: Tensor, arguments: Arguments) -> None:
    """The general search takes over the few tensors that the kernel leaves unfinished."""
    if (pair.status == Status.NON_FINITE).any():
        as_form(entries)  # names the tensor that holds NaN
    unfinished = ~pair.converged
    rest = _pair(entries[unfinished], None, arguments, compile=False)
    for name, tensor in vars(rest).items():
        if tensor is not None:
            getattr(pair, name)[unfinished] = tensor


@full_precision_eager
def _pair(
    A: FormLike, starts: Any, arguments: Arguments, compile: bool, *, all_starts: bool = False, trace: bool = False
) -> MEigenpair:
    require_choice(arguments.method, ("auto", *METHODS), "method")
    request = arguments.checked()
    form = as_form(A)
    require_untraced(form.tensors, "A sparse or factored form, all_starts or trace")
    if trace:
        keep = Retain.TRACES
    elif all_starts:
        keep = Retain.ENDS
    else:
        keep = Retain.WINNER
    found = search(form, replace(request, starts=checked_starts(starts, form), keep=keep, compile=compile))

    best = eigenpair(form, found.winner)
    if all_starts and found.every is not None:
        best = replace(best, starts=eigenpair(form.detach(), found.every, keep_starts=True))
    if found.every is not None and found.every.trace is not None:
        course = found.every.trace
        course = course.reshape(*form.batch_shape, *course.shape[1:]).to(form.dtype, copy=True)
        best = replace(best, trace=Trace(*course.unbind(-1)))
    return best


@full_precision_eager
def _ratio_pair(
    A: FormLike, B: FormLike, starts: Any, arguments: Arguments, compile: bool, overflow: Overflow
) -> MEigenpair:
    require_choice(arguments.method, ("auto", *METHODS), "method")
    request = arguments.checked()
    below = as_form(overflow.set_aside(B))
    if overflow.marks:  # the stand-in of a denominator must be positive
        zeros = below.magnitude.new_zeros(*below.batch_shape, 1, below.m, below.n)
        below = below + FactoredForm(zeros, shift=overflow.rows)
    forms = paired(as_form(overflow.set_aside(A)), below)
    require_untraced([*forms[0].tensors, *forms[1].tensors], "A ratio")
    request = replace(request, starts=checked_starts(starts, forms[0]), compile=compile)
    a, b = (form.flatten() for form in forms)
    shape = forms[0].batch_shape
    sizes = (below.m, below.n)
    with torch.inference_mode(), live_progress(request.deadline, shape.numel(), "m_eig", "ratio"):
        least_of_B = ratio.require_positive(below, request)
        found = SearchResult(ratio.find_ratio(a.precise(), b.precise(), request, least_of_B))

    runs = found.released().winner
    dtype = torch.promote_types(a.dtype, b.dtype)
    point = torch.cat(list(with_canonical_signs(runs.point[:, 0], sizes)), -1)
    value, point = ratio.attach_gradients(a, b, runs.value[:, 0], point)
    x, y = (block.reshape(*shape, block.shape[-1]).to(dtype, copy=True) for block in point.split(sizes, -1))
    return MEigenpair(value.reshape(shape).to(dtype), x, y, **runs.diagnostics(shape, dtype))._marked(overflow)


def eigenpair(form: Form, runs: Runs, keep_starts: bool = False) -> MEigenpair:
    """The runs on the flattened `form` as a result in its shape and precision, joined to its autograd graph."""
    sizes = (form.m, form.n)
    dtype = form.dtype
    shape = (*form.batch_shape, runs.value.shape[1]) if keep_starts else form.batch_shape
    value = runs.value
    x, y = with_canonical_signs(runs.point, sizes)
    if is_tracked(form.tensors):
        flat = form.flatten()
        point = torch.cat([x, y], -1).flatten(0, 1)
        value, point = differentiable(Biquadratic(flat.detach()), flat.tensors, value.flatten(), point)
        x, y = (block.clone() for block in point.split(sizes, -1))
    x = x.reshape(*shape, form.m).to(dtype)
    y = y.reshape(*shape, form.n).to(dtype)
    return MEigenpair(value.reshape(shape).to(dtype), x, y, **runs.diagnostics(shape, dtype))


def _search_operator(A: Tensor, starts: Any, arguments: Arguments, compile: bool) -> custom_ops.Outcome:
    if isinstance(starts, Tensor):
        starts = starts.split(list(A.shape[1:3]), -1)
    pair = _pair(A.detach(), starts, arguments, compile)
    point = torch.cat([x / norm(x) for x in (pair.x.double(), pair.y.double())], -1)
    return custom_ops.Outcome(pair.value.double(), point, pair.residual.double(), pair.status, pair.iterations)


@full_precision_eager
def _inverse_operator(A: Tensor, point: Tensor) -> Tensor:
    kernel = DenseForm(A).precise().kernel()
    return torch.cat([inverse for _, inverse in inverse_hessians(kernel, point, A.dtype)])


_SEARCH, _INVERSE = custom_ops.register(
    "m_eig", "bool fused", _search_operator, _inverse_operator, lambda A: A.shape[1] + A.shape[2]
)
custom_ops.register_result(MEigenpair)


def _traced_pair(A: Tensor, starts: Any, arguments: Arguments, compile: bool) -> MEigenpair:
    A = real_tensor(A, "A")
    m, n = bilinear_size(A.shape)
    batch = A.shape[:-4]
    flat = A.reshape(-1, m, n, m, n)
    if isinstance(starts, (tuple, list)):
        starts = custom_ops.flat_starts(starts, (m, n), A, batch)
    outcome = custom_ops.call_search(_SEARCH, flat.detach(), starts, arguments, compile)
    matrix = flat.double().reshape(-1, m * n, m * n)

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        x = point[:, :m, None]
        y = point[:, None, m:]
        z = (x * y).flatten(1)
        from_right = (matrix @ z[:, :, None])[:, :, 0]
        from_left = (z[:, None] @ matrix)[:, 0]
        image = (from_right + from_left).reshape(-1, m, n)
        gradient = torch.cat([(image * y).sum(2), (image * x).sum(1)], 1)
        return (image * x * y).sum((1, 2)) / 2, gradient

    inverse = _INVERSE(flat.detach(), outcome.point)
    value, point = custom_ops.attach_gradients(outcome, inverse, (m, n), evaluate)
    x = point[:, :m].reshape(*batch, m).to(A.dtype)
    y = point[:, m:].reshape(*batch, n).to(A.dtype)
    return MEigenpair(value.reshape(batch).to(A.dtype), x, y, **custom_ops.diagnostics(outcome, batch, A.dtype))
