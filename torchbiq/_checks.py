"""Checks that public functions run on their arguments."""

import math
import numbers
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

# A large batch is reduced in parts, so that the second of the two passes reads the cache.
_LARGE_BATCH = 2**20  # numbers
_PART = 2**16


class TooLargeError(ValueError):
    """The work would exhaust memory or never end, so it was not started."""


class NonFiniteError(ValueError):
    """Input holds NaN or infinity."""


def largest_entry(tensor: Tensor, dims: int) -> Tensor:
    """The largest absolute value over the last `dims` axes, with no copy of the tensor. NaN spreads."""
    tensor = tensor.detach()
    if 0 in tensor.shape[-dims:]:
        return tensor.new_zeros(tensor.shape[:-dims])
    axes = tuple(range(-dims, 0))
    parts = [tensor]
    if tensor.is_cpu and tensor.ndim > dims and tensor.numel() > _LARGE_BATCH:
        parts = list(tensor.split(max(1, _PART * len(tensor) // tensor.numel())))
    sizes = [torch.maximum(part.amax(axes), -part.amin(axes)) for part in parts]
    if len(sizes) == 1:
        return sizes[0]
    return torch.cat(sizes)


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
