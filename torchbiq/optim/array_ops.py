"""The operations that a solver is written in, for torch tensors and NumPy arrays alike.

A vector is `(P, S, d)`, and a number for each run `(P, S, 1)`. On small arrays NumPy costs a fraction of torch, so the
optimizers hand them to a solver that `takes_arrays`. On a device each function is a single operation where it can be.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

#: A tensor, or a NumPy array in its place. Use only operators, indexing, `reshape`, `mT` and these functions on it.
Array: TypeAlias = Tensor

P = ParamSpec("P")
R = TypeVar("R", Tensor, tuple[Tensor, Tensor])

_LONG_VECTOR = 2**12  # numbers, from which a matrix product beats a sum over a temporary on a CPU
# NumPy dispatches faster, and torch computes faster. Beyond these sizes, their pools of threads would also compete.
_LONGEST_NUMPY_ROW = 2**13
_MOST_NUMPY_COORDINATES = 2**17
_EPS_BY_BYTES = {4: 2.0**-23, 8: 2.0**-52}


def suits_numpy(point: Tensor) -> bool:
    return point.is_cpu and point.shape[-1] <= _LONGEST_NUMPY_ROW and point.numel() <= _MOST_NUMPY_COORDINATES


def as_array(tensor: Tensor) -> Array:
    """A CPU tensor's memory as a NumPy array."""
    return cast(Array, tensor.numpy())


def as_tensor(array: Array) -> Tensor:
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else array


def in_kind_of(like: Array, tensor: Tensor) -> Array:
    return as_array(tensor) if isinstance(like, np.ndarray) else tensor


def on_tensors(function: Callable[P, R]) -> Callable[P, R]:
    """Let a function of tensors take NumPy arrays too, and answer in kind: with an array, or a tuple of them."""

    @functools.wraps(function)
    def in_kind(*args: P.args, **kwargs: P.kwargs) -> R:
        if not isinstance(args[-1], np.ndarray):
            return function(*args, **kwargs)
        tensors = [as_tensor(cast(Array, item)) for item in args]
        result = cast(Callable[..., Tensor | tuple[Tensor, ...]], function)(*tensors, **kwargs)
        return cast(R, tuple(map(as_array, result)) if isinstance(result, tuple) else as_array(result))

    return in_kind


def copy(array: Array) -> Array:
    """A contiguous one."""
    if isinstance(array, np.ndarray):
        return array.copy()
    return array.clone(memory_format=torch.contiguous_format)


def eps_of(array: Array) -> float:
    return _EPS_BY_BYTES[array.itemsize]


# Masks.


def free_count(mask: Array) -> int | None:
    """How many entries are true, unless asking would wait for a device or break a compiled graph."""
    if isinstance(mask, np.ndarray):
        return int(mask.item() if mask.size == 1 else np.count_nonzero(mask))
    if mask.is_cpu and not torch.compiler.is_compiling():
        return int(np.count_nonzero(mask.numpy()))
    return None


def is_never(mask: Array) -> bool:
    """Whether a mask is false everywhere, if that can be told for free."""
    return free_count(mask) == 0


def is_always(mask: Array) -> bool:
    """Whether a mask is true everywhere, if that can be told for free."""
    return free_count(mask) == math.prod(mask.shape)


def is_positive(a: Array) -> Array:
    """And finite."""
    return (a > 0) & (a < math.inf)


def where(mask: Array, a: Array | float, b: Array | float) -> Array:
    """One of `a` and `b` must be an array, which sets the precision."""
    if isinstance(mask, np.ndarray):
        return np.where(mask, a, b)
    if isinstance(b, Tensor) and not isinstance(a, Tensor):
        return b.masked_fill(mask, a)
    return torch.where(mask, a, b)


# Entry by entry.


def clamp(a: Array, low: Array | float | None = None, high: Array | float | None = None) -> Array:
    if isinstance(a, np.ndarray):
        a = a if low is None else np.maximum(a, low)
        return a if high is None else np.minimum(a, high)
    return a.clamp(cast(Tensor, low), cast(Tensor, high))


def clamp_nan_low(a: Array, low: float, high: float) -> Array:
    """As `clamp`, but NaN becomes `low`."""
    if isinstance(a, np.ndarray):
        return np.minimum(np.fmax(a, low), high)
    return a.nan_to_num(low).clamp(low, high)


def quotient(number: float, a: Array) -> Array:
    if isinstance(a, np.ndarray):
        return number / a
    return torch.div(number, a)  # the operator takes a reciprocal first


def full_like(like: Array, number: float) -> Array:
    if isinstance(like, np.ndarray):
        full = np.empty(like.shape, like.dtype)
        full.fill(number)  # quicker than `np.full`
        return full
    return torch.full_like(like, number)


def scaled(factor: Array | float, vector: Array) -> Array:
    return factor * vector


def add_(vector: Array, factor: Array | float, other: Array) -> Array:
    """`vector + factor * other`."""
    if isinstance(vector, np.ndarray):
        return vector + factor * other
    if isinstance(factor, Tensor):
        return torch.addcmul(vector, factor, other)
    return torch.add(vector, other, alpha=factor)


def subtract(vector: Array, factor: Array, other: Array) -> Array:
    """`vector - factor * other`."""
    if isinstance(vector, np.ndarray):
        return vector - factor * other
    return torch.addcmul(vector, factor, other, value=-1)


def nan_unless_finite(a: Array, first: Array, second: Array) -> Array:
    """`a`, but NaN where `first` or `second` is not finite."""
    if isinstance(a, np.ndarray):
        return a + (first - first) * second
    return torch.addcmul(a, first, second, value=0)


def midpoint(a: Array, b: Array) -> Array:
    if isinstance(a, np.ndarray):
        return (a + b) / 2
    return torch.lerp(a, b, 0.5)


# Along the last axis.


def dot(a: Array, b: Array) -> Array:
    """The inner product over the last axis, which is kept."""
    if isinstance(a, np.ndarray):
        return np.vecdot(a, b, keepdims=True)
    if a.is_cpu and a.shape[-1] < _LONG_VECTOR:
        return (a * b).sum(-1, keepdim=True)
    return matmul(a[..., None, :], b[..., None])[..., 0]


def norm(a: Array) -> Array:
    """The length over the last axis, which is kept."""
    if isinstance(a, np.ndarray):
        return np.sqrt(np.vecdot(a, a, keepdims=True))
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def largest(a: Array) -> Array:
    """The largest entry over the last axis, which is kept."""
    if isinstance(a, np.ndarray):
        return np.maximum.reduce(a, -1, keepdims=True)
    return a.amax(-1, keepdim=True)


def spread(a: Array) -> Array:
    """The largest of a vector's positive entries over the smallest."""
    if isinstance(a, np.ndarray):
        return largest(a) / np.minimum.reduce(a, -1, keepdims=True)
    least, most = a.aminmax(dim=-1, keepdim=True)
    return most / least


def concatenate(arrays: Sequence[Array], axis: int = -1) -> Array:
    if isinstance(arrays[0], np.ndarray):
        return np.concatenate(arrays, axis)
    return torch.cat(list(arrays), axis)


# Matrices.


def _as_batch(matrices: Tensor) -> Tensor:
    return matrices.flatten(0, -3)


def adjoint(a: Array) -> Array:
    """The conjugate transpose."""
    if isinstance(a, np.ndarray):
        return a.mT.conj() if a.dtype.kind == "c" else a.mT
    return a.mH


def matmul(a: Array, b: Array) -> Array:
    if isinstance(a, np.ndarray) or a.ndim < 3 or a.shape[:-2] != b.shape[:-2]:
        return a @ b
    return torch.bmm(_as_batch(a), _as_batch(b)).unflatten(0, a.shape[:-2])


def add_product(c: Array, a: Array, b: Array, alpha: float = 1, beta: float = 1) -> Array:
    """`beta * c + alpha * a @ b`."""
    if not isinstance(a, np.ndarray) and a.ndim >= 3 and a.shape[:-2] == b.shape[:-2]:
        return torch.baddbmm(_as_batch(c), _as_batch(a), _as_batch(b), alpha=alpha, beta=beta).view(c.shape)
    if beta != 1:
        c = beta * c
    if alpha == -1:
        return c - a @ b
    return c + a @ (b if alpha == 1 else alpha * b)


def slot_index(slots: Array) -> tuple[Array | slice | int, ...]:
    """An index of arrays `(P, S, slots, ...)` that picks one of the `slots`, `(P, S, 1)`, for each run."""
    problems, starts, _ = slots.shape
    if isinstance(slots, np.ndarray):
        if slots.size == 1:
            return 0, 0, slots.item()
        arange = np.arange
    else:
        arange = functools.partial(torch.arange, device=slots.device)
    if problems == 1:
        return slice(None), arange(starts), slots[0, :, 0]
    return arange(problems)[:, None], arange(starts), slots[..., 0]
