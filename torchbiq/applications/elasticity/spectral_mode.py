"""Runs a user's energy while mending or noting the torch functions whose second derivatives fail."""

from typing import Any

import torch
from torch import Tensor, linalg
from torch.overrides import TorchFunctionMode

_DETERMINANTS = (torch.det, linalg.det, Tensor.det)
_LOG_DETERMINANTS = (torch.logdet, Tensor.logdet)
#: Each decomposition, and the function that gives its spectrum alone.
_SPECTRA: dict[Any, Any] = {
    **dict.fromkeys((linalg.eigvalsh, linalg.eigh), linalg.eigvalsh),
    **dict.fromkeys(
        (linalg.svdvals, linalg.svd, torch.svd, Tensor.svd, torch.nuclear_norm, linalg.cond), linalg.svdvals
    ),
    **dict.fromkeys((linalg.eigvals, linalg.eig), linalg.eigvals),
}
_WITH_VECTORS = (linalg.eigh, linalg.svd, torch.svd, Tensor.svd, linalg.eig, linalg.eigvals)  # the last by way of eig
_NARROWING_CASTS = (Tensor.float, Tensor.half, Tensor.bfloat16)
_NORMS = (linalg.matrix_norm, linalg.norm, torch.norm, Tensor.norm)


def determinant(M: Tensor) -> Tensor:
    """Of 2 × 2 or 3 × 3 matrices, written out. torch's own has NaN second derivatives at the identity."""
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return (M[..., 0, :] * linalg.cross(M[..., 1, :], M[..., 2, :])).sum(-1)


def _is_spectral_norm(func: Any, matrix: Tensor, args: Any, kwargs: dict[str, Any]) -> bool:
    order = args[1] if len(args) > 1 else kwargs.get("ord", kwargs.get("p"))
    axes = args[2] if len(args) > 2 else kwargs.get("dim")
    if axes is None:
        over_two_axes = func is linalg.norm and matrix.ndim == 2
    else:
        over_two_axes = func is linalg.norm and isinstance(axes, tuple | list) and len(axes) == 2
    of_matrix = func is linalg.matrix_norm or over_two_axes
    return order == "nuc" or (of_matrix and order in (2, -2))


def _widened(item: Any) -> Any:
    if type(item) in (list, tuple):
        return type(item)(map(_widened, item))
    if isinstance(item, torch.dtype) and item.is_floating_point:
        return torch.float64
    return item.double() if isinstance(item, Tensor) and item.is_floating_point() else item


class SpectralMode(TorchFunctionMode):
    """Widens all arithmetic to float64, and writes out small determinants. It can also `record` spectra.

    Attributes:
        spectra: of each matrix that was decomposed, in turn.
        has_vectors: whether a decomposition gave its vectors too.
    """

    def __init__(self, record: bool = False) -> None:
        super().__init__()
        self.record = record
        self.spectra: list[Tensor] = []
        self.has_vectors = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        in_place = name.startswith(("__i", "__set", "__get__")) or (name.endswith("_") and not name.endswith("__"))
        args = (*args[:1], *_widened(args[1:])) if in_place else _widened(args)
        kwargs = {key: item if key == "out" else _widened(item) for key, item in kwargs.items()}
        if func in _NARROWING_CASTS:
            func = Tensor.double
        matrix = args[0] if args else kwargs.get("A", kwargs.get("input"))
        if func in _DETERMINANTS + _LOG_DETERMINANTS and matrix.shape[-2:] in ((2, 2), (3, 3)):
            return determinant(matrix) if func in _DETERMINANTS else determinant(matrix).log()
        if self.record and (func in _SPECTRA or (func in _NORMS and _is_spectral_norm(func, matrix, args, kwargs))):
            triangle = (
                {"UPLO": kwargs.get("UPLO", [*args, "L", "L"][1])} if _SPECTRA.get(func) is linalg.eigvalsh else {}
            )
            self.spectra.append(_SPECTRA.get(func, linalg.svdvals)(matrix.detach(), **triangle))
            self.has_vectors |= func in _WITH_VECTORS
        result = func(*args, **kwargs)
        return result if in_place else _widened(result)
