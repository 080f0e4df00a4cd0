"""Puts an array's axes where its kind has them, by the options `shape`, `unfolded` and `axes_first`."""

import math

import torch
from torch import Tensor

from torchbiq.io import limits
from torchbiq.io.content import Content
from torchbiq.io.limits import ReadError
from torchbiq.io.normalize.kinds import has_axes_first, is_stacked_last, kind_of, unstacked
from torchbiq.io.options import Options

_OTHER_ORDER = {
    "columns": ", as MATLAB's reshape lays it out; if NumPy's did, pass --unfolded rows",
    "rows": "; if MATLAB's reshape laid it out, pass --unfolded columns",
}


def dense(data: Tensor) -> Tensor:
    if data.layout != torch.strided:
        limits.require_array_size(data.shape, 8, limits.SMALL_BYTES)
        return data.to_dense()
    return data


def _holds_flat_matrices(content: Content) -> bool:
    """Whether the array ends in square matrices, and cannot be a tensor with its four axes in any order."""
    shape = content.data.shape
    if content.shape_is_guessed or len(shape) < 2 or shape[-1] != shape[-2]:
        return False
    return len(shape) < 4 or shape[-4] != shape[-3]


def _root(size: int) -> int | None:
    root = math.isqrt(size)
    return root if size > 1 and root**2 == size else None


def _unless_given(kind: str, guess: str) -> str:
    return guess if kind == "auto" else kind


def _axes_to_the_end(data: Tensor, options: Options, order: int | None) -> tuple[Tensor, str]:
    """The array with the axes of one item last, and its kind if that shows it."""
    kind = options.kind
    size = options.shape and math.prod(options.shape)
    if kind == "symmetric":
        leading = list(range(order or data.ndim))
    elif kind in ("auto", "biquadratic", "array") and data.ndim >= 4 and data.shape[:2] == data.shape[2:4]:
        leading = [0, 1, 2, 3]
        kind = _unless_given(kind, "biquadratic")
    elif size and data.ndim >= 2 and data.shape[:2] != options.shape and (kind == "samples" or data.shape[1] != size):
        leading = [1, 0] if data.shape[0] == size else [0]  # samples count along the axis after their own
    elif data.ndim >= 3 and (kind == "samples" or data.shape[:2] == options.shape):
        leading = [2, 0, 1]
    else:
        leading = [0, 1]
        if kind == "auto" and not size and data.shape[0] == 6 and is_stacked_last(data):
            kind = "stiffness"
    if data.ndim < len(leading):
        raise ReadError(f"an array of shape {tuple(data.shape)} has too few axes for --axes-first.")
    if data.layout != torch.strided:
        data = data.to_sparse()
    return data.permute([*range(len(leading), data.ndim), *leading]), kind


def _last_axes_reversed(data: Tensor, count: int) -> Tensor:
    axes = list(range(data.ndim))
    return data.permute(*axes[:-count], *reversed(axes[-count:]))


def _fold(content: Content, flat_axes: int, shape: tuple[int, ...], options: Options, what: str) -> None:
    """Give the last `flat_axes` this shape, in the order that the option or the format says."""
    order = options.unfolded or ("columns" if content.is_by_columns and options.shape else "rows")
    data = dense(content.data)
    if order == "rows":
        content.data = data.reshape(*data.shape[:-flat_axes], *shape)
    else:
        backward = _last_axes_reversed(data, flat_axes).reshape(*data.shape[:-flat_axes], *shape[::-1])
        content.data = _last_axes_reversed(backward, len(shape)).contiguous()
    advice = ""
    if options.unfolded is None and content.is_by_columns:
        advice = _OTHER_ORDER[order]
    content.notes.append(f"took each {what}, by {order}{advice}")


def _unflatten(content: Content, kind: str, shape: tuple[int, int], options: Options) -> str:
    """Give flat rows or flat matrices their shape. Returns their kind."""
    data = content.data
    m, n = shape
    size = m * n
    if data.shape[-4:] == (m, n, m, n) and kind != "samples":
        return _unless_given(kind, "biquadratic")
    if data.ndim >= 3 and data.shape[-2:] == shape and kind != "biquadratic":
        return _unless_given(kind, "samples")

    if data.shape[-2:] == (size, size) and kind != "samples":
        _fold(content, 2, (m, n, m, n), options, f"{size} × {size} matrix as a tensor ({m}, {n}, {m}, {n})")
        if kind == "auto":
            content.notes.append("if its rows are samples, pass --kind samples")
        return _unless_given(kind, "biquadratic")
    if data.ndim >= 2 and data.shape[-1] == size and kind != "biquadratic":
        _fold(content, 1, shape, options, f"row of {size} numbers as a {m} × {n} matrix")
        return _unless_given(kind, "samples")
    if data.shape[-1:] == (size**2,) and kind != "samples":
        _fold(content, 1, (m, n, m, n), options, f"row of {size**2} numbers as a tensor ({m}, {n}, {m}, {n})")
        return _unless_given(kind, "biquadratic")

    is_first = data.shape[:2] == shape or data.shape[:1] == (size,)
    advice = " Those axes come first here, so pass --axes-first too." if is_first else ""
    raise ReadError(
        f"an array of shape {tuple(data.shape)} does not end in matrices of {m} × {n}, flat or not.{advice}"
    )


def _doubts(data: Tensor, kind: str, options: Options) -> list[str]:
    """Notes on the other ways to read an array that the options leave open."""
    doubts = []
    if kind == "samples" and options.kind == "auto" and options.shape is None:
        side = data.shape[-1] == data.shape[-2] and _root(data.shape[-1])
        if side:
            doubts.append(
                f"if they are tangents ({side}, {side}, {side}, {side}) as flat matrices, pass --kind biquadratic"
            )
    if not options.axes_first and options.shape is None:
        if kind == "samples":
            doubts.append("if the samples count along the third axis, as MATLAB's trials do, pass --axes-first")
        elif kind == "biquadratic" and has_axes_first(data):
            doubts.append("took the last four axes as the tensor's; if the first four are, pass --axes-first")
    return doubts


def arrange(content: Content, options: Options, order: int | None) -> tuple[str, list[str]]:
    """Move and split the content's axes, in place. Returns its kind, and notes on what was in doubt."""
    kind = options.kind
    if content.is_stiffness and (options.shape or options.axes_first):
        content.notes.append("left shape and axes_first aside, since it holds stiffness matrices")
        return _unless_given(kind, "stiffness"), []
    if options.axes_first:
        before = tuple(content.data.shape)
        content.data, kind = _axes_to_the_end(content.data, options, order)
        content.notes.append(f"moved the first axes last, from {before} to {tuple(content.data.shape)}")

    data = content.data
    if options.shape is not None:
        kind = _unflatten(content, kind, options.shape, options)
    elif kind == "biquadratic" and _holds_flat_matrices(content):
        side = _root(data.shape[-1])
        if side is None:
            raise ReadError(f"each {data.shape[-1]} × {data.shape[-1]} matrix needs its m and n. Pass --shape M N.")
        _unflatten(content, kind, (side, side), options)
    elif kind in ("auto", "stiffness") and (stack := unstacked(data)) is not None:
        content.data = stack
        content.notes.append(f"took the array as a stack of {len(stack)} matrices of 6 × 6")
        kind = "stiffness"
    elif kind == "auto":
        kind = kind_of(content)
    return kind, _doubts(content.data, kind, options)
