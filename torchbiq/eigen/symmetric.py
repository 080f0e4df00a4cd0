"""The extreme Z-eigenvalues of a batch of symmetric tensors."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike
from torchbiq._checks import largest_entry, require_choice, require_count, require_float64, require_nonnegative
from torchbiq._choices import BackendName, Which, ZMethod
from torchbiq._memory import chunk_bytes, chunks
from torchbiq._precision import full_precision_eager
from torchbiq._progress import live_progress
from torchbiq._torch_compat import is_traced
from torchbiq.eigen import custom_ops, multistart
from torchbiq.eigen.backends import TORCH, native_backend, placement
from torchbiq.eigen.backends.base import Job
from torchbiq.eigen.gradients import differentiable, inverse_hessians
from torchbiq.eigen.multistart import Method
from torchbiq.eigen.options import Arguments, SearchOptions
from torchbiq.eigen.runs import Eigenpair, Problems, Runs, SearchResult
from torchbiq.eigen.starts import default_count, given_starts, random_starts
from torchbiq.forms.kernel import Kernel
from torchbiq.forms.overflow import Overflow
from torchbiq.forms.symmetric import SymmetricKernel, as_symmetric, cubical, symmetric_value
from torchbiq.geometry import Spheres, canonical_sign, norm
from torchbiq.native.cuda.programs import Task
from torchbiq.optim.loop import LoopOptions
from torchbiq.optim.power import ShiftedPower


@dataclass(frozen=True, repr=False)
class ZEigenpair(Eigenpair):
    """The best Z-eigenpair that a local search found.

    Attributes:
        value: `T xᵈ`, `(...)`.
        x: a unit vector `(..., n)`. For an even order its largest component is positive.
        residual: the length of `T xᵈ⁻¹ - value x`, `(...)`.
        converged, status, iterations: as in `MEigenpair`.
    """

    value: Tensor
    x: Tensor
    residual: Tensor
    converged: Tensor
    status: Tensor
    iterations: Tensor


def sshopm(problems: Problems, start: Tensor, control: LoopOptions, shift: float | None) -> Runs:
    spheres = Spheres(problems.kernel.sizes, start)
    if shift is None:
        solver = ShiftedPower(spheres)
    else:
        solver = ShiftedPower(spheres, (shift / problems.kernel.unit)[:, None, None])
    return multistart.run(solver, problems, start, control)


def check_shift(shift: float | None, method: str) -> None:
    if shift is not None:
        require_nonnegative(shift, "shift")
        if method != "sshopm":
            raise ValueError(f"shift applies to method='sshopm' alone, not to {method!r}.")


def symmetric_starts(starts: int | ArrayLike, n: int, seed: int, scale: Tensor) -> Tensor:
    """`(P, S, n)` from a count or from the caller's vectors."""
    if isinstance(starts, list | tuple) or getattr(starts, "ndim", 0) > 0:
        return given_starts([starts], [n], scale)
    points = random_starts([n], require_count(starts, "starts"), seed, scale.double())
    return points.expand(scale.numel(), -1, -1)


@dataclass
class _Symmetric:
    scale: Tensor

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        return symmetric_value(tensors[0].to(point), point)

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        return SymmetricKernel(tensors[0].double(), self.scale)


def z_eig(
    T: ArrayLike,
    which: Which = "smallest",
    method: ZMethod = "auto",
    order: int | None = None,
    *,
    starts: int | ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    shift: float | None = None,
    backend: BackendName = "auto",
    time_limit: float | None = None,
) -> ZEigenpair:
    """The smallest or largest Z-eigenvalue, an extreme of `T xᵈ` on the sphere, by local search.

    The value and the vector are differentiable with respect to `T`, and the value twice. The call works
    under torch's transforms as `m_eig` does.

    Args:
        T: symmetric, `(..., n, ..., n)` with `order` equal sizes at the end.
        which: "smallest" or "largest".
        method: "auto" is the tuned path. "lbfgs", "cg" and "sshopm" run that one algorithm to the end.
        order: how many axes belong to one tensor; by default all of them.
        starts: a count, or the starts themselves: `(S, n)`, `(..., n)` or `(..., S, n)`.
        tol, max_iter, seed, backend, time_limit: as for `m_eig`.
        shift: the fixed α of "sshopm", in the tensor's unit. By default it adapts at every step.

    Returns:
        A `ZEigenpair`: the `value`, `(...)`, a unit vector `x`, `(..., n)`, and whether the search `converged`.

    Example:
        >>> T = tb.symmetric_tensor({"1111": 1.0, "2222": 1.0})  # x[0]⁴ + x[1]⁴
        >>> round(tb.z_eig(T).value.item(), 6)
        0.5
    """
    arguments = Arguments(which, method, tol, max_iter, seed, backend, time_limit)
    overflow = Overflow(T)
    if overflow.is_expected:
        T = overflow.set_aside(T, cubical(T, order)[1])
    if isinstance(T, Tensor) and T.layout == torch.strided and is_traced():
        return _traced_pair(T, order, starts, arguments, shift)._marked(overflow)
    return _pair(T, order, starts, arguments, shift)._marked(overflow)


def _bytes_each(n: int, degree: int, starts: int) -> int:
    copies = 32 * n**degree  # four, in float64
    each_start = 8 * (4 * n * n + 40 * n)  # the kernel's products, and the solver's state
    return copies + starts * each_start


def _search(
    tensor: Tensor, scales: Tensor, start: Tensor, job: Job, method: Method | None, request: SearchOptions
) -> SearchResult:
    """On a flat batch, by one `method`, or else by screening and polishing."""
    backend = native_backend(request, tensor.device, job) or TORCH
    if method is None:
        follow = functools.partial(multistart.screen_and_polish, backend)
    else:
        follow = functools.partial(multistart.by_method, method)
    bytes_each = _bytes_each(tensor.shape[-1], job.degree, start.shape[1])
    found = []
    with live_progress(request.deadline, len(tensor), "z_eig", "tensor") as bar:
        for part in chunks(len(tensor), bytes_each, chunk_bytes(tensor)):
            kernel = SymmetricKernel(tensor[part].double(), scales[part])
            problems = Problems.conditioned(kernel, scales[part], request, tensor.dtype)
            own_starts = start[part]
            if request.deadline.passed():  # one point each is an answer, and the cheapest
                own_starts = own_starts[:, :1]
            found.append(follow(problems, own_starts, request).in_original_units(problems.kernel, request.sign))
            bar.update(part.stop - part.start)
    return SearchResult.joined(found)


@full_precision_eager
def _pair(T: ArrayLike, order: int | None, starts: Any, arguments: Arguments, shift: float | None) -> ZEigenpair:
    methods: dict[str, Method] = {
        "lbfgs": multistart.lbfgs,
        "cg": multistart.cg,
        "sshopm": functools.partial(sshopm, shift=shift),
    }
    require_choice(arguments.method, ("auto", *methods), "method")
    check_shift(shift, arguments.method)
    request = arguments.checked()
    tensor, scale = as_symmetric(T, order)
    require_float64(tensor.device)
    n = tensor.shape[-1]
    degree = tensor.ndim - 1
    scales = scale.flatten().double()

    if starts is None:
        starts = default_count(degree * n // 2, n**degree)
    method = methods.get(request.method)
    job = Job(Task.FROM_STARTS, (n,), degree)
    with torch.inference_mode():
        start = symmetric_starts(starts, n, arguments.seed, scale)
        work = placement.work_from_starts(job, len(tensor), start.shape[1], tensor.itemsize * n**degree)
        place = placement.place(request, tensor.device, job, work)
        found = _search(tensor.to(place), scales.to(place), start.to(place), job, method, request).to(tensor.device)

    best = found.released().winner
    x = best.point[:, 0]
    if degree % 2 == 0:
        x = canonical_sign(x)
    value, x = differentiable(_Symmetric(scales), [tensor], best.value.flatten(), x)
    value = value.reshape(scale.shape).to(tensor.dtype)
    x = x.reshape(*scale.shape, n).to(tensor.dtype)
    return ZEigenpair(value, x, **best.diagnostics(scale.shape, tensor.dtype))


def _search_operator(T: Tensor, starts: Any, arguments: Arguments, shift: float | None) -> custom_ops.Outcome:
    pair = _pair(T.detach(), T.ndim - 1, starts, arguments, shift)
    x = pair.x.double()
    return custom_ops.Outcome(pair.value.double(), x / norm(x), pair.residual.double(), pair.status, pair.iterations)


@full_precision_eager
def _inverse_operator(T: Tensor, point: Tensor) -> Tensor:
    kernel = SymmetricKernel(T.double(), largest_entry(T, T.ndim - 1).double())
    return torch.cat([inverse for _, inverse in inverse_hessians(kernel, point, T.dtype)])


_SEARCH, _INVERSE = custom_ops.register(
    "z_eig", "float? shift", _search_operator, _inverse_operator, lambda T: T.shape[1]
)
custom_ops.register_result(ZEigenpair)


def _traced_pair(T: ArrayLike, order: int | None, starts: Any, arguments: Arguments, shift: float | None) -> ZEigenpair:
    tensor, degree = cubical(T, order)
    n = tensor.shape[-1]
    batch = tensor.shape[:-degree]
    flat = tensor.reshape(-1, *tensor.shape[-degree:])
    if isinstance(starts, (list, tuple)) or getattr(starts, "ndim", 0) > 0:
        starts = custom_ops.flat_starts([starts], [n], tensor, batch)
    outcome = custom_ops.call_search(_SEARCH, flat.detach(), starts, arguments, shift)
    # A tangent need not be symmetric, and only its symmetric part changes the polynomial.
    slices = sum([flat.double().movedim(axis, 1) for axis in range(1, degree + 1)])

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        gradient: Any = slices
        for _ in range(degree - 1):
            gradient = torch.einsum("p...i,pi->p...", gradient, x)
        return (gradient * x).sum(1) / degree, gradient

    inverse = _INVERSE(flat.detach(), outcome.point)
    value, x = custom_ops.attach_gradients(outcome, inverse, [n], evaluate)
    fields = custom_ops.diagnostics(outcome, batch, tensor.dtype)
    return ZEigenpair(value.reshape(batch).to(tensor.dtype), x.reshape(*batch, n).to(tensor.dtype), **fields)
