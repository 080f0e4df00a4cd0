"""Checks that public functions run on their arguments, and the limits on memory."""

import math
import numbers
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

#: Anything that `real_tensor` accepts: a torch tensor, a NumPy array, nested lists of numbers or a number.
ArrayLike = Tensor | NDArray[Any] | Sequence[Any] | float

#: Work is cut into chunks of about this many bytes of temporaries.
CHUNK_BYTES = 2**26
#: A single step that needs more than this is refused before it starts.
MEMORY_LIMIT = 2**32


class TooLargeError(ValueError):
    """The work would exhaust memory or never end, so it was not started."""


class NonFiniteError(ValueError):
    """Input holds NaN or infinity."""


def numeric_tensor(data: ArrayLike, name: str) -> Tensor:
    """`data` as a torch tensor, sharing memory where it can. Python floats stay float64."""
    if isinstance(data, Tensor):
        plain = type(data) is Tensor or data.is_sparse or torch.compiler.is_compiling()  # a tracer has its own subclass
        return data if plain else data.as_subclass(Tensor)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise ValueError(f"{name} has masked entries; fill them first.")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a tensor or an array of numbers, not {type(data).__name__}.")
    if array.dtype.type in (np.longdouble, np.clongdouble):
        array = _in_double_precision(array, name)
    dtype = array.dtype.newbyteorder("=")
    shareable = array.flags.writeable and all(s >= 0 and s % array.itemsize == 0 for s in array.strides)
    return torch.from_numpy(array.astype(dtype, copy=not shareable))


def _in_double_precision(array: NDArray[Any], name: str) -> NDArray[Any]:
    with np.errstate(over="ignore", under="ignore"):
        cast = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if ((cast != array) & np.isfinite(array) & (np.isinf(cast) | (np.abs(cast) < 2.0**-900))).any():
        raise ValueError(f"{name} holds long doubles that overflow or underflow float64; rescale it.")
    return cast


def real_tensor(data: ArrayLike, name: str) -> Tensor:
    """`data` as a float32 or float64 tensor: integers become float64, half precision float32."""
    tensor = numeric_tensor(data, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. For a Hermitian operator use torchbiq.applications.quantum.")
    if not tensor.is_floating_point():
        return tensor.double()
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def largest_entry(tensor: Tensor, dims: int) -> Tensor:
    """The largest absolute value over the last `dims` axes, with no copy of the tensor. NaN spreads."""
    tensor = tensor.detach()
    if 0 in tensor.shape[-dims:]:
        return tensor.new_zeros(tensor.shape[:-dims])
    axes = tuple(range(-dims, 0))
    parts = [tensor]
    if tensor.is_cpu and tensor.ndim > dims and tensor.numel() > 2**20:  # the second pass then reads the cache
        parts = list(tensor.split(max(1, 2**16 * len(tensor) // tensor.numel())))
    sizes = [torch.maximum(part.amax(axes), -part.amin(axes)) for part in parts]
    return sizes[0] if len(sizes) == 1 else torch.cat(sizes)


def locate(bad: Tensor) -> str:
    """Words for the first True of a mask over the batch; empty if there is no batch."""
    if bad.ndim == 0:
        return ""
    index = bad.nonzero()[0].tolist()
    return f" at batch index {index[0] if len(index) == 1 else tuple(index)}"


def require_finite(tensor: Tensor, dims: int, name: str) -> Tensor:
    """Refuse NaN or infinity in any item of `dims` axes. Returns each item's largest absolute entry."""
    size = largest_entry(tensor, dims)
    if size.numel() and not math.isfinite(size.max()):
        raise NonFiniteError(
            f"{name} holds NaN or infinity{locate(~size.isfinite())}; remove or replace those entries."
        )
    return size


def require_broadcast(**batches: torch.Size) -> None:
    """Refuse named batch shapes that do not broadcast."""
    try:
        np.broadcast_shapes(*batches.values())
    except ValueError:
        shapes = " and ".join(f"{tuple(shape)} for {name}" for name, shape in batches.items())
        raise ValueError(f"The batch shapes do not broadcast: {shapes}.") from None


def require_float64(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError("Searches and proofs finish in float64, which MPS lacks. Pass A.cpu(); gradients flow back.")


def require_choice(value: object, choices: Collection[str], name: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def require_nonnegative(value: object, name: str, *, infinite: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not number >= 0 or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a {'' if infinite else 'finite '}number >= 0, not {value}.")
    return number


def require_memory(size: int, work: str, alternative: str) -> None:
    """Refuse `work` if it needs more than `MEMORY_LIMIT` bytes."""
    if size > MEMORY_LIMIT:
        need = f"{size / 2**30:,.1f}" if size < 2**70 else f"1e{math.log10(size) - 9:.0f}"
        raise TooLargeError(
            f"{work} needs about {need} GiB, above the limit of {MEMORY_LIMIT >> 30} GiB. {alternative}"
        )


def chunk_bytes(like: Tensor, on_cpu: int = CHUNK_BYTES) -> int:
    """The budget of a chunk: what suits a CPU's cache, or elsewhere what memory allows, since launches cost most."""
    if like.is_cpu:
        return on_cpu
    return min(MEMORY_LIMIT, torch.cuda.mem_get_info(like.device)[1] // 8) if like.is_cuda else MEMORY_LIMIT


def chunks(count: int, bytes_each: int, budget: int = CHUNK_BYTES) -> Iterator[slice]:
    """Slices of `range(count)` that each fit the budget. An empty range gives one empty slice."""
    size = max(1, budget // max(1, bytes_each))
    for start in range(0, max(count, 1), size):
        yield slice(start, min(start + size, count))
