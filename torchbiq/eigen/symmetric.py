"""The extreme Z-eigenvalues of a batch of symmetric tensors."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbiq._checks import ArrayLike, chunks, require_choice, require_count, require_nonnegative
from torchbiq._runtime import isolated
from torchbiq.eigen import multistart
from torchbiq.eigen.gradients import differentiable
from torchbiq.eigen.multistart import Method, best_of, join
from torchbiq.eigen.starts import default_count, given_starts, random_starts
from torchbiq.forms.base import Kernel
from torchbiq.forms.symmetric import SymmetricKernel, as_symmetric, symmetric_value
from torchbiq.geometry import Spheres, canonical_sign
from torchbiq.optim.loop import Control, State
from torchbiq.optim.power import ShiftedPower

_MAX_ITER = {"auto": 1000, "lbfgs": 1000, "cg": 4000, "sshopm": 5000}


@dataclass(frozen=True)
class ZEigenpair:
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


def sshopm(kernel: Kernel, start: Tensor, tolerance: Tensor, control: Control, shift: float | None) -> State:
    scaled = None if shift is None else (shift / kernel.unit)[:, None, None]
    solver = ShiftedPower(Spheres(kernel.sizes, start), scaled)
    return multistart.run(solver, kernel, start, tolerance, replace(control, finalists=0))


def check_shift(shift: float | None, method: str) -> None:
    if shift is not None:
        require_nonnegative(shift, "shift")
        if method != "sshopm":
            raise ValueError(f"shift applies to method='sshopm' alone, not to {method!r}.")


def symmetric_starts(starts: int | ArrayLike, n: int, seed: int, scale: Tensor) -> Tensor:
    """`(P, S, n)` from a count or from the caller's vectors."""
    if isinstance(starts, list | tuple) or getattr(starts, "ndim", 0) > 0:
        return given_starts([starts], [n], scale)
    return random_starts([n], require_count(starts, "starts"), seed, scale).expand(scale.numel(), -1, -1)


@dataclass
class _Symmetric:
    scale: Tensor

    def value(self, tensors: Sequence[Tensor], point: Tensor) -> Tensor:
        return symmetric_value(tensors[0], point)

    def kernel(self, tensors: Sequence[Tensor]) -> Kernel:
        return SymmetricKernel(tensors[0], self.scale)


@isolated
def z_eig(
    T: ArrayLike,
    which: str = "smallest",
    method: str = "auto",
    order: int | None = None,
    *,
    starts: int | ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    shift: float | None = None,
) -> ZEigenpair:
    """The smallest or largest Z-eigenvalue, an extreme of `T xᵈ` on the sphere, by local search.

    The value and the vector are differentiable with respect to `T`, and the value twice.

    Args:
        T: symmetric, `(..., n, ..., n)` with `order` equal sizes at the end.
        which: "smallest" or "largest".
        method: "auto" is the tuned path. "lbfgs", "cg" and "sshopm" run that one algorithm to the end.
        order: how many axes belong to one tensor; by default all of them.
        starts: a count, or the starts themselves: `(S, n)`, `(..., n)` or `(..., S, n)`.
        tol, max_iter, seed: as for `m_eig`.
        shift: the fixed α of "sshopm", in the tensor's unit. By default it adapts at every step.
    """
    require_choice(which, multistart.SIGNS, "which")
    require_choice(method, _MAX_ITER, "method")
    check_shift(shift, method)
    tensor, scale = as_symmetric(T, order)
    control = Control(
        multistart.checked_limits(tol, max_iter, _MAX_ITER[method]),
        multistart.FINALISTS,
        floor=multistart.floor(tensor.dtype, tol),
    )
    methods: dict[str, Method] = {**multistart.METHODS, "sshopm": functools.partial(sshopm, shift=shift)}
    n, degree, sign, scales = tensor.shape[-1], tensor.ndim - 1, multistart.SIGNS[which], scale.flatten()
    outcomes = []
    with torch.inference_mode():
        starts = default_count(degree * n // 2, n**degree) if starts is None else starts
        start = symmetric_starts(starts, n, seed, scale)
        for part in chunks(len(tensor), 32 * n**degree + start.shape[1] * 8 * (4 * n * n + 40 * n)):
            kernel = SymmetricKernel(sign * tensor[part], scales[part])
            tolerance = multistart.kernel_tolerance(kernel, scales[part], tol)
            runs = multistart.search(methods[method], kernel, start[part], tolerance, control)
            outcomes.append(multistart.in_original_units(kernel, best_of(runs), sign))
    best = multistart.released(join(outcomes, 0))
    x = best["point"][:, 0] if degree % 2 else canonical_sign(best["point"][:, 0])
    value, x = differentiable(_Symmetric(scales), [tensor], best["value"].flatten(), x)
    return ZEigenpair(
        value.reshape(scale.shape), x.reshape(*scale.shape, n), **multistart.diagnostics(best, scale.shape)
    )
