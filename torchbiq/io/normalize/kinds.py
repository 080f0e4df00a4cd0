"""Which kind of tensor an array is, by its shape and its symmetry."""

import math

import torch
from torch import Tensor

from torchbiq.forms.shapes import bilinear_size
from torchbiq.forms.symmetric import as_symmetric
from torchbiq.io.content import Content
from torchbiq.io.limits import ReadError
from torchbiq.io.normalize import mirror

_MATRICES = ((6, 6), (3, 3))
_FLAT_TANGENTS = ((9, 9), (4, 4))


def _is_symmetric(data: Tensor) -> bool:
    try:
        as_symmetric(data, None)
    except ValueError:
        return False
    return True


def _count_asymmetric(matrices: Tensor) -> int:
    """How many are too far from symmetric to be a stiffness."""
    _, _, faults = mirror.symmetrised(matrices.double().numpy(force=True), mirror.FITTED)
    return len(faults)


def is_stacked_last(data: Tensor) -> bool:
    """Whether the array is `(6, 6, n)` or `(3, 3, n)`, as MATLAB stacks matrices, and not a stack along axis 0."""
    if data.ndim != 3 or data.layout != torch.strided or data.shape[:2] not in _MATRICES or not data.numel():
        return False
    if data.shape[1:] in _MATRICES and _count_asymmetric(data) == 0:
        return False
    # One bad matrix among symmetric ones does not make samples of them.
    return 2 * _count_asymmetric(data.movedim(-1, 0)) <= data.shape[-1]


def unstacked(data: Tensor) -> Tensor | None:
    """`(n, 6, 6)`, if the array is several symmetric matrices one below another, or side by side."""
    if data.ndim != 2 or data.layout != torch.strided:
        return None
    short, long = sorted(data.shape)
    if short != 6 or long == 6 or long % 6:
        return None
    matrices = data.unflatten(0, (-1, 6)) if data.shape[1] == 6 else data.unflatten(1, (-1, 6)).transpose(0, 1)
    return matrices.contiguous() if 2 * _count_asymmetric(matrices) < len(matrices) else None


def has_axes_first(data: Tensor) -> bool:
    """Whether the array can be a field of tensors in felupe's order, `(m, n, m, n, ...)`."""
    return data.ndim > 4 and data.shape[:2] == data.shape[2:4] and min(data.shape[:2]) > 1


def kind_of(content: Content) -> str:
    """The one kind that fits the array."""
    data = content.data
    shape = tuple(content.data.shape)
    if content.is_stiffness or shape in _MATRICES:
        return "stiffness"
    stacked = is_stacked_last(data)
    if stacked and shape[0] == 6:
        return "stiffness"
    cubical = len(set(shape)) == 1
    biquadratic = len(shape) >= 4 and shape[-4:-2] == shape[-2:]
    ends_in_matrices = len(shape) >= 3 and shape[-2:] in _MATRICES
    symmetric = cubical and len(shape) not in (1, 4)
    if symmetric and len(shape) > 4:
        symmetric = not data.is_sparse and _is_symmetric(data)
    fits = {
        "biquadratic": biquadratic,
        "stiffness": stacked or (ends_in_matrices and not biquadratic),
        "samples": len(shape) >= 3 and not biquadratic,
        "symmetric": symmetric,
    }
    kinds = [kind for kind, fit in fits.items() if fit]
    if kinds == ["biquadratic"] or (kinds == ["samples"] and len(shape) == 3):
        return kinds[0]
    if has_axes_first(data) and not biquadratic:
        raise ReadError(f"an array of shape {shape} has a tensor's four axes first. Pass --axes-first.")
    if content.shape_is_guessed and len(shape) == 4:
        raise ReadError(
            f"its largest indices give the shape {shape}, which is not (m, n, m, n). "
            "Pass --kind biquadratic, which pads it."
        )
    flat = ""
    if shape[-2:] in _FLAT_TANGENTS:
        side = math.isqrt(shape[-1])
        flat = f" If it holds tangents as flat matrices, pass --shape {side} {side}."
    if kinds == ["samples"]:
        try:
            bilinear_size(data.shape)
        except ValueError as error:
            raise ReadError(f"{error} If it is a batch of samples, pass --kind samples.{flat}") from None
    if kinds:
        choices = " or ".join(f"--kind {kind}" for kind in kinds)
        raise ReadError(f"an array of shape {shape} could be read in more than one way. Pass {choices}.{flat}")
    advice = " If each row is a sample, pass --shape M N with the size of its matrix." if len(shape) == 2 else ""
    raise ReadError(f"an array of shape {shape} is no biquadratic tensor.{flat or advice}")
