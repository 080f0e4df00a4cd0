"""The best rank-one approximation of a biquadratic tensor: Ling et al. section 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._display import Result
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import FormLike, as_form


@dataclass(frozen=True, repr=False)
class RankOne(Result):
    """The tensor `value * x ∘ y ∘ x ∘ y`, with `value` and `converged` `(...)`, x `(..., m)` and y `(..., n)`."""

    value: Tensor
    x: Tensor
    y: Tensor
    converged: Tensor

    def to_dense(self) -> Tensor:
        """The entries, `(..., m, n, m, n)`."""
        return torch.einsum("...,...i,...j,...k,...l->...ijkl", self.value, self.x, self.y, self.x, self.y)


def best_rank_one(A: FormLike, *, starts: int | None = None, seed: int = 0) -> RankOne:
    """The rank-one tensor nearest to `A` in the Frobenius norm, by local search.

    It is the M-eigenpair of largest size, and leaves a squared error of `‖A‖² - value²`.

    Args:
        A: `(..., m, n, m, n)`.
        starts, seed: as for `m_eig`.

    Returns:
        A `RankOne` with the `value`, `(...)`, and the unit vectors `x` and `y`.

    Example:
        >>> round(tb.bounds.best_rank_one(-tb.gallery.isotropic(1.5, 1.0)).value.item(), 6)
        -3.5
    """
    form = as_form(A)
    low = m_eig(form, "smallest", starts=starts, seed=seed)
    high = m_eig(form, "largest", starts=starts, seed=seed)
    negative = low.value.abs() >= high.value.abs()
    return RankOne(
        torch.where(negative, low.value, high.value),
        torch.where(negative[..., None], low.x, high.x),
        torch.where(negative[..., None], low.y, high.y),
        low.converged & high.converged,
    )
