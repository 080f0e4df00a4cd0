"""Stiffness matrices in Voigt or Mandel notation."""

import math

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_choice, require_finite
from torchbiq._choices import NOTATIONS, Notation
from torchbiq.forms.base import Form
from torchbiq.forms.convert import FormLike, as_form
from torchbiq.forms.shapes import field_hint

# The row of each pair of axes, by the size of the matrix; and the axes of each row, by the dimension.
_POSITIONS = {6: [[0, 5, 4], [5, 1, 3], [4, 3, 2]], 3: [[0, 2], [2, 1]]}
_PAIRS = {3: ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]), 2: ([0, 1, 0], [0, 1, 1])}


def _mandel_weights(matrix: Tensor) -> Tensor:
    normal = 3 if matrix.shape[-1] == 6 else 2
    shear = matrix.shape[-1] - normal
    weights = matrix.new_tensor([1.0] * normal + [math.sqrt(2)] * shear)
    return weights[:, None] * weights


def from_voigt(C: ArrayLike, notation: Notation = "voigt") -> Tensor:
    """The elasticity tensor of a stiffness matrix. In its form, x is the polarisation and y the normal.

    Args:
        C: `(..., 6, 6)` in the order 11 22 33 23 13 12, or plane `(..., 3, 3)` in the order 11 22 12.
        notation: "voigt", or "mandel" where shear rows and columns carry a factor of √2.

    Returns:
        `(..., 3, 3, 3, 3)`, or `(..., 2, 2, 2, 2)` for a plane material.

    Example:
        >>> A = tb.from_voigt(torch.diag(torch.arange(1.0, 7.0)))
        >>> A[1, 2, 1, 2]  # C44
        tensor(4.)
    """
    require_choice(notation, NOTATIONS, "notation")
    matrix = real_tensor(C, "C")
    if matrix.shape[-2:] not in ((6, 6), (3, 3)):
        raise ValueError(f"C must have shape (..., 6, 6) or plane (..., 3, 3), not {tuple(matrix.shape)}.")
    require_finite(matrix, 2, "C")
    if notation == "mandel":
        matrix = matrix / _mandel_weights(matrix)
    position = torch.tensor(_POSITIONS[matrix.shape[-1]], device=matrix.device)
    return matrix[..., position[:, :, None, None], position]


def to_voigt(A: FormLike, notation: Notation = "voigt") -> Tensor:
    """The stiffness matrix of an elasticity tensor's part with minor symmetry: the inverse of `from_voigt`.

    Args:
        A: `(..., 3, 3, 3, 3)`, or `(..., 2, 2, 2, 2)` for a plane material.
        notation: "voigt", or "mandel" where shear rows and columns carry a factor of √2.

    Returns:
        `(..., 6, 6)`, or `(..., 3, 3)`.

    Example:
        >>> tb.to_voigt(tb.gallery.cubic(170, 120, 75))[3, 3].item()
        75.0
    """
    require_choice(notation, NOTATIONS, "notation")
    if isinstance(A, Form) or (isinstance(A, Tensor) and A.layout != torch.strided):
        tensor = as_form(A).to_dense()
    else:
        tensor = real_tensor(A, "A")
    if tensor.shape[-4:] not in ((3, 3, 3, 3), (2, 2, 2, 2)):
        raise ValueError(
            f"A must have shape (..., 3, 3, 3, 3) or (..., 2, 2, 2, 2), not {tuple(tensor.shape)}."
            + field_hint(tensor.shape)
        )
    require_finite(tensor, 4, "A")
    tensor = tensor / 2 + tensor.transpose(-4, -3) / 2
    tensor = tensor / 2 + tensor.transpose(-2, -1) / 2
    i, j = torch.tensor(_PAIRS[tensor.shape[-1]], device=tensor.device)
    matrix = tensor[..., i[:, None], j[:, None], i, j]
    if notation == "mandel":
        return matrix * _mandel_weights(matrix)
    return matrix
