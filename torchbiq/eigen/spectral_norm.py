"""The spectral norm of a tensor of order three. Its square is the largest M-eigenvalue of the slices' squares."""

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_finite
from torchbiq._torch_compat import is_capturing, is_traced
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import FactoredForm, FormLike
from torchbiq.forms.overflow import Overflow


def normalised(W: ArrayLike) -> tuple[Tensor, Tensor]:
    """The checked tensors over the powers of two `(...)` that keep their squares in range; and those powers."""
    tensor = real_tensor(W, "W")
    if tensor.ndim < 3 or 0 in tensor.shape[-3:]:
        raise ValueError(f"W must have shape (..., k, m, n) with k, m, n >= 1, not {tuple(tensor.shape)}.")
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if not is_traced():  # in a graph, the search checks
        require_finite(tensor, 3, "W")
    largest = tensor.detach().abs().amax((-3, -2, -1)).double()
    unit = torch.exp2(largest.masked_fill(largest == 0, 1).log2().ceil() - 1).to(tensor.dtype)
    unit = unit.clamp_min(torch.finfo(tensor.dtype).tiny)
    return tensor / unit[..., None, None, None], unit


def cheapest_axes(tensor: Tensor) -> list[int]:
    """The three axes, longest first. The one that is singled out adds nothing to the size of the search."""
    axes: list[int] = []
    for axis in (-3, -2, -1):  # by insertion, since torch.compile cannot sort by sizes that may vary
        ahead = [other for other in axes if tensor.shape[other] >= tensor.shape[axis]]
        axes.insert(len(ahead), axis)
    return axes


def spectral_norm(W: ArrayLike, *, starts: int | None = None, seed: int = 0) -> Tensor:
    """The most that `|W(x, y)|` reaches on unit vectors, where `W(x, y)[k] = Σ W[k,i,j] x[i] y[j]`, by local search.

    The value is attained, but only `bounds.spectral_norm` proves that none is larger. It is the same for every order
    of the three axes, and differentiable twice. The call works under torch's transforms.

    Args:
        W: `(..., k, m, n)`, such as the weight of `torch.nn.Bilinear`.
        starts, seed: as for `m_eig`.

    Returns:
        The norms, `(...)`.

    Example:
        >>> W = torch.zeros(2, 2, 2)
        >>> W[0, 0, 1] = W[0, 1, 0] = W[1, 0, 0] = 3**-0.5  # the W state
        >>> round(tb.spectral_norm(W).item(), 5)
        0.66667
    """
    overflow = Overflow(W)
    tensor, unit = normalised(overflow.set_aside(W, 3))
    slices = tensor.movedim(cheapest_axes(tensor)[0], -3)
    form: FormLike = FactoredForm._unchecked(slices, slices.new_ones(()))
    if is_traced() and not is_capturing():  # torch.func takes only dense tensors
        form = (slices.flatten(-2).mT @ slices.flatten(-2)).reshape(*unit.shape, *slices.shape[-2:] * 2)
    square = m_eig(form, "largest", starts=starts, seed=seed).value
    is_zero = square <= 0  # where the root has no derivative, and 0 is a subgradient
    root = square.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)
    return overflow.marked(root * unit)
