"""Which kind of tensor an array is, by its shape and its symmetry."""

import torch
from torch import Tensor

from torchbiq.forms.base import bilinear_size
from torchbiq.forms.symmetric import as_symmetric
from torchbiq.io import mirror
from torchbiq.io.content import Content
from torchbiq.io.limits import ReadError

_MATRICES = ((6, 6), (3, 3))


def _is_symmetric(data: Tensor) -> bool:
    try:
        as_symmetric(data, None)
    except ValueError:
        return False
    return True


def _could_be_stiffness(matrices: Tensor) -> bool:
    return not mirror.symmetrised(matrices.double().numpy(), fitted=True)[2]


def is_stacked_last(data: Tensor) -> bool:
    """Whether the array is `(6, 6, n)` or `(3, 3, n)`, as MATLAB stacks matrices, and not a stack along axis 0."""
    if data.ndim != 3 or data.layout != torch.strided or data.shape[:2] not in _MATRICES or not data.numel():
        return False
    if data.shape[1:] in _MATRICES and _could_be_stiffness(data):
        return False
    # One bad matrix among symmetric ones does not make samples of them.
    return 2 * len(mirror.symmetrised(data.movedim(-1, 0).double().numpy(), fitted=True)[2]) <= data.shape[-1]


def kind_of(content: Content) -> str:
    """The one kind that fits the array."""
    data, shape = content.data, tuple(content.data.shape)
    if content.is_stiffness or shape in _MATRICES:
        return "stiffness"
    stacked = is_stacked_last(data)
    if stacked and shape[0] == 6:
        return "stiffness"
    cubical, biquadratic = len(set(shape)) == 1, len(shape) >= 4 and shape[-4:-2] == shape[-2:]
    fits = {
        "biquadratic": biquadratic,
        "stiffness": stacked or (len(shape) >= 3 and shape[-2:] in _MATRICES and not biquadratic),
        "samples": len(shape) >= 3 and not biquadratic,
        "symmetric": cubical
        and len(shape) not in (1, 4)
        and (len(shape) < 4 or (not data.is_sparse and _is_symmetric(data))),
    }
    kinds = [kind for kind, fit in fits.items() if fit]
    if kinds == ["biquadratic"] or (kinds == ["samples"] and len(shape) == 3):
        return kinds[0]
    problem = (
        f"an array of shape {shape} could be read in more than one way"
        if kinds
        else f"an array of shape {shape} is no biquadratic tensor"
    )
    if len(shape) >= 4 and not biquadratic:
        try:
            bilinear_size(data.shape)
        except ValueError as error:
            problem = str(error).rstrip(".")
    if content.shape_is_guessed and len(shape) == 4:
        kinds = ["biquadratic, which pads the sizes that its largest indices suggest"]
    raise ReadError(f"{problem}." + (f" Pass {' or '.join(f'--kind {kind}' for kind in kinds)}." if kinds else ""))
