"""The extreme M-eigenvalues of a batch of biquadratic tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_choice, require_count
from torchbiq._choices import BackendName, MMethod, Which
from torchbiq._precision import full_precision_eager
from torchbiq._progress import live_progress
from torchbiq._torch_compat import is_traced, require_untraced
from torchbiq.eigen import custom_ops, ratio
from torchbiq.eigen.gradients import differentiable, inverse_hessians, is_tracked
from torchbiq.eigen.multistart import Trace
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.runs import Eigenpair, Runs, SearchResult
from torchbiq.eigen.search import METHODS, find_extreme
from torchbiq.eigen.starts import given_starts
from torchbiq.forms import DenseForm, Form, FormLike, as_form
from torchbiq.forms.arithmetic import paired
from torchbiq.forms.base import bilinear_size
from torchbiq.forms.kernel import Kernel
from torchbiq.geometry import canonical_sign, norm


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

    The value and the vectors are differentiable with respect to `A`, and the value twice. For a dense
    tensor the call works under torch.func, forward-mode AD, torch.compile and torch.export.

    Args:
        A: `(..., m, n, m, n)`, as a tensor, an array, a sparse tensor or a Form.
        which: "smallest" or "largest".
        method: "auto" is the tuned path. "lbfgs", "cg" and "pam" run that one algorithm to the end.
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
        backend: "native" is the C++ kernels, for "auto" on the CPU up to about 30 × 30, and "torch" serves every
            call. "auto" takes the first where it can, and "native" says why if it cannot.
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
    if B is not None:
        if all_starts or trace:
            raise ValueError("all_starts and trace follow one search, and a ratio takes several. Use A - value * B.")
        return _ratio_pair(A, B, starts, which, method, tol, max_iter, seed, backend, compile, time_limit)
    dense = A.entries if isinstance(A, DenseForm) else A
    if is_traced() and isinstance(dense, Tensor) and dense.layout == torch.strided and not (all_starts or trace):
        return _traced_pair(dense, starts, which, method, tol, max_iter, seed, backend, compile, time_limit)
    return _pair(A, starts, which, method, tol, max_iter, seed, backend, compile, time_limit, all_starts, trace)


@full_precision_eager
def _pair(
    A: FormLike,
    starts: Any,
    which: str,
    method: str,
    tol: float | None,
    max_iter: int | None,
    seed: int,
    backend: BackendName,
    compile: bool,
    time_limit: float | None = None,
    all_starts: bool = False,
    trace: bool = False,
) -> MEigenpair:
    require_choice(method, ("auto", *METHODS), "method")
    request = SearchOptions.checked(which, method, tol, max_iter, seed, backend, time_limit)
    form = as_form(A)
    require_untraced(form.tensors, "A sparse or factored form, all_starts or trace")
    keep = Retain.TRACES if trace else Retain.ENDS if all_starts else Retain.WINNER
    found = search(form, replace(request, starts=_checked_starts(starts, form), keep=keep, compile=compile))
    best = eigenpair(form, found.winner)
    if all_starts and found.every is not None:
        best = replace(best, starts=eigenpair(form.detach(), found.every, keep_starts=True))
    if found.every is not None and (course := found.every.trace) is not None:
        course = course.reshape(*form.batch_shape, *course.shape[1:]).to(form.dtype, copy=True)
        best = replace(best, trace=Trace(*course.unbind(-1)))
    return best


@full_precision_eager
def _ratio_pair(
    A: FormLike,
    B: FormLike,
    starts: Any,
    which: str,
    method: str,
    tol: float | None,
    max_iter: int | None,
    seed: int,
    backend: BackendName,
    compile: bool,
    time_limit: float | None,
) -> MEigenpair:
    require_choice(method, ("auto", *METHODS), "method")
    request = SearchOptions.checked(which, method, tol, max_iter, seed, backend, time_limit)
    below = as_form(B)
    forms = paired(as_form(A), below)
    require_untraced([*forms[0].tensors, *forms[1].tensors], "A ratio")
    request = replace(request, starts=_checked_starts(starts, forms[0]), compile=compile)
    a, b = (form.flatten() for form in forms)
    shape = forms[0].batch_shape
    sizes = (below.m, below.n)
    with torch.inference_mode(), live_progress(request.deadline, shape.numel(), "m_eig", "ratio"):
        least_of_B = ratio.require_positive(below, request)
        found = SearchResult(ratio.find_ratio(a.precise(), b.precise(), request, least_of_B))
    runs = found.released().winner
    dtype = torch.promote_types(a.dtype, b.dtype)
    value, point = ratio.attached(a, b, runs.value[:, 0], torch.cat(list(_signed(runs.point[:, 0], sizes)), -1))
    x, y = (block.reshape(*shape, block.shape[-1]).to(dtype, copy=True) for block in point.split(sizes, -1))
    return MEigenpair(value.reshape(shape).to(dtype), x, y, **runs.diagnostics(shape, dtype))


def _checked_starts(starts: Any, form: Form) -> Tensor | int | None:
    if isinstance(starts, tuple | list) and len(starts) == 2:
        return given_starts(starts, (form.m, form.n), form.magnitude)
    return None if starts is None else require_count(starts, "starts, unless it is (x0, y0),")


def search(form: Form, request: SearchOptions) -> SearchResult:
    """`find_extreme` for a batch of any shape, in tensors that autograd may use."""
    flat = form.flatten().detach()
    with torch.inference_mode():
        found = find_extreme(flat, request)
    return found.released()


@dataclass
class _Biquadratic:
    """A form as a function of the tensors that it stores."""

    form: Form

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        return (
            self.form.with_tensors(tensors)._cast(point.dtype)._evaluate(*point.split((self.form.m, self.form.n), -1))
        )

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        return self.form.with_tensors(tensors).precise().kernel()


def _signed(point: Tensor, sizes: tuple[int, int]) -> Sequence[Tensor]:
    if sizes[0] == sizes[1]:  # both at once, in half the operations
        return [block.clone() for block in canonical_sign(point.unflatten(-1, (2, sizes[0]))).unbind(-2)]
    return [canonical_sign(block) for block in point.split(sizes, -1)]


def eigenpair(form: Form, runs: Runs, keep_starts: bool = False) -> MEigenpair:
    """The runs on the flattened `form` as a result in its shape and precision, joined to its autograd graph."""
    sizes = (form.m, form.n)
    dtype = form.dtype
    shape = (*form.batch_shape, runs.value.shape[1]) if keep_starts else form.batch_shape
    value = runs.value
    x, y = _signed(runs.point, sizes)
    if is_tracked(form.tensors):
        flat = form.flatten()
        point = torch.cat([x, y], -1).flatten(0, 1)
        value, point = differentiable(_Biquadratic(flat.detach()), flat.tensors, value.flatten(), point)
        x, y = (block.clone() for block in point.split(sizes, -1))
    x = x.reshape(*shape, form.m).to(dtype)
    y = y.reshape(*shape, form.n).to(dtype)
    return MEigenpair(value.reshape(shape).to(dtype), x, y, **runs.diagnostics(shape, dtype))


def _search_operator(
    A: Tensor, starts: Tensor | None, which: str, method: str, count: int | None, *options: Any
) -> custom_ops.Outcome:
    pair = _pair(A.detach(), count if starts is None else starts.split(list(A.shape[1:3]), -1), which, method, *options)
    point = torch.cat([x / norm(x) for x in (pair.x.double(), pair.y.double())], -1)
    return pair.value.double(), point, pair.residual.double(), pair.status, pair.iterations


@full_precision_eager
def _inverse_operator(A: Tensor, point: Tensor) -> Tensor:
    return torch.cat([inverse for _, inverse in inverse_hessians(DenseForm(A).precise().kernel(), point, A.dtype)])


_SEARCH, _INVERSE = custom_ops.register(
    "m_eig", "bool fused", _search_operator, _inverse_operator, lambda A: A.shape[1] + A.shape[2]
)
custom_ops.register_result(MEigenpair)


def _traced_pair(A: Tensor, starts: Any, which: str, method: str, *options: Any) -> MEigenpair:
    A = real_tensor(A, "A")
    m, n = bilinear_size(A.shape)
    batch = A.shape[:-4]
    flat = A.reshape(-1, m, n, m, n)
    given = isinstance(starts, (tuple, list))
    points = custom_ops.flat_starts(starts, (m, n), A, batch) if given else None
    outcome = _SEARCH(flat.detach(), points, which, method, None if given else starts, *options)
    matrix = flat.double().reshape(-1, m * n, m * n)

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        x = point[:, :m, None]
        y = point[:, None, m:]
        z = (x * y).flatten(1)
        image = ((matrix @ z[:, :, None])[:, :, 0] + (z[:, None] @ matrix)[:, 0]).reshape(-1, m, n)
        return (image * x * y).sum((1, 2)) / 2, torch.cat([(image * y).sum(2), (image * x).sum(1)], 1)

    value, point = custom_ops.attached(outcome, _INVERSE(flat.detach(), outcome[1]), (m, n), evaluate)
    x = point[:, :m].reshape(*batch, m).to(A.dtype)
    y = point[:, m:].reshape(*batch, n).to(A.dtype)
    return MEigenpair(value.reshape(batch).to(A.dtype), x, y, **custom_ops.diagnostics(outcome, batch, A.dtype))
