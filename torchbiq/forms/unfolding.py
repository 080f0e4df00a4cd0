"""The symmetrised `mn × mn` unfolding `B`, for which `f(x, y) = (x ⊗ y)ᵀ B (x ⊗ y)`."""

from torch import Tensor

from torchbiq.forms.dense_kernels import symmetric_part, unfold


def unfolded(entries: Tensor) -> Tensor:
    """`B`, `(..., mn, mn)`, of entries `(..., m, n, m, n)`."""
    return unfold(symmetric_part(entries))
