"""The door through which every tensor becomes a Form, and the plain operations on entries."""

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike
from torchbiq._checks import require_count
from torchbiq._memory import require_memory
from torchbiq.forms.base import Form
from torchbiq.forms.dense import DenseForm
from torchbiq.forms.dense_kernels import symmetric_part
from torchbiq.forms.sparse import SparseForm

#: A torch tensor, dense or sparse, a NumPy array or a Form, of shape `(..., m, n, m, n)`.
FormLike = Form | ArrayLike


def as_form(A: FormLike) -> Form:
    """`A`, of shape `(..., m, n, m, n)`, as a checked Form that shares its memory and its gradient."""
    if isinstance(A, Form):
        return A
    if isinstance(A, Tensor) and A.layout != torch.strided:
        return SparseForm.from_torch(A)
    return DenseForm(A)


def symmetrize(A: FormLike) -> Tensor:
    """The dense tensor `(..., m, n, m, n)` with the same form that is symmetric in (i, k) and in (j, l)."""
    return symmetric_part(as_form(A).to_dense())


def identity(m: int, n: int, *, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None) -> Tensor:
    """The M-identity `(m, n, m, n)`, whose form is `|x|² |y|²`. Adding `c` times it adds `c` to every value."""
    size = require_count(m, "m") * require_count(n, "n")
    require_memory(
        size**2 * dtype.itemsize,
        f"identity({m}, {n})",
        "FactoredForm(torch.zeros(1, m, n), shift=1.0) is the same form, and needs no such array.",
    )
    return torch.eye(size, dtype=dtype, device=device).view(m, n, m, n)
