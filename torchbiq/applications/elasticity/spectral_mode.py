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


def _argument(args: Any, kwargs: dict[str, Any], place: int, *names: str) -> Any:
    """An argument that may be given by position or by one of these names; None if it is not."""
    if len(args) > place:
        return args[place]
    return next((kwargs[name] for name in names if name in kwargs), None)


def _is_in_place(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    has_trailing_underscore = name.endswith("_") and not name.endswith("__")
    return has_trailing_underscore or name.startswith(("__i", "__set", "__get__"))


def _is_spectral_norm(func: Any, matrix: Tensor, args: Any, kwargs: dict[str, Any]) -> bool:
    order = _argument(args, kwargs, 1, "ord", "p")
    axes = _argument(args, kwargs, 2, "dim")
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
    if isinstance(item, Tensor) and item.is_floating_point():
        return item.double()
    return item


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
        in_place = _is_in_place(func)
        if in_place:  # its target must stay the caller's own tensor
            args = (*args[:1], *_widened(args[1:]))
        else:
            args = _widened(args)
        kwargs = {key: item if key == "out" else _widened(item) for key, item in kwargs.items()}
        if func in _NARROWING_CASTS:
            func = Tensor.double

        matrix = _argument(args, kwargs, 0, "A", "input")
        if func in _DETERMINANTS + _LOG_DETERMINANTS and matrix.shape[-2:] in ((2, 2), (3, 3)):
            return determinant(matrix) if func in _DETERMINANTS else determinant(matrix).log()
        if self.record and (func in _SPECTRA or (func in _NORMS and _is_spectral_norm(func, matrix, args, kwargs))):
            spectrum_of = _SPECTRA.get(func, linalg.svdvals)
            options = {}
            if spectrum_of is linalg.eigvalsh:
                options["UPLO"] = _argument(args, kwargs, 1, "UPLO") or "L"
            self.spectra.append(spectrum_of(matrix.detach(), **options))
            self.has_vectors |= func in _WITH_VECTORS
        result = func(*args, **kwargs)
        return result if in_place else _widened(result)
