"""Turns what a caller passes into a torch tensor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

#: Anything that `real_tensor` accepts: a torch tensor, a NumPy array, nested lists of numbers or a number.
ArrayLike = Tensor | NDArray[Any] | Sequence[Any] | float

_SMALLEST_LONG_DOUBLE = 2.0**-900  # below it, what the cast to float64 loses would underflow too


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
    out_of_range = np.isinf(cast) | (np.abs(cast) < _SMALLEST_LONG_DOUBLE)
    if ((cast != array) & np.isfinite(array) & out_of_range).any():
        raise ValueError(f"{name} holds long doubles that overflow or underflow float64; rescale it.")
    return cast


def real_tensor(data: ArrayLike, name: str) -> Tensor:
    """`data` as a float32 or float64 tensor: integers become float64, half precision float32."""
    tensor = numeric_tensor(data, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex. For a Hermitian operator use torchbiq.applications.quantum.")
    if not tensor.is_floating_point():
        return tensor.double()
    if tensor.dtype == torch.float64:
        return tensor
    return tensor.float()
