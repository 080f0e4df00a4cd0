"""Diagonal dominance after diagonal scaling: Qi-Cui Corollary 5.4."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_count
from torchbiq._precision import full_precision_eager
from torchbiq.bounds.bracket import Scaled
from torchbiq.bounds.gershgorin import off_diagonal, star_sum
from torchbiq.forms import FormLike
from torchbiq.structure.classes import entry_masks


@dataclass(frozen=True)
class Scaling:
    """Positive `d`, `(..., m)`, and `f`, `(..., n)`, and what `a[i,j,k,l] d[i] f[j] d[k] f[l]` is.

    If it is `dominant`, `(...)`, then A is positive semidefinite, and an M-tensor if it is a Z-tensor. If it is
    `strictly_dominant`, A is positive definite, and a strong M-tensor likewise. False proves nothing.
    Scaling keeps definiteness, but not the M-eigenvalues.
    """

    d: Tensor
    f: Tensor
    dominant: Tensor
    strictly_dominant: Tensor


def _scaled(entries: Tensor, d: Tensor, f: Tensor) -> Tensor:
    weights = d[:, :, None] * f[:, None]
    return entries * weights[:, :, :, None, None] * weights[:, None, None]


def _search(entries: Tensor, max_iter: int) -> tuple[Tensor, Tensor]:
    """Raise the weights of the rows and columns that are least dominant, and keep the best scaling met."""
    off = off_diagonal(entries).abs()
    diagonal = torch.einsum("pijij->pij", entries).clamp_min(1e-300)
    best = d, f = torch.ones_like(diagonal[:, :, 0]), torch.ones_like(diagonal[:, 0])
    least = torch.full_like(diagonal[:, :1, 0], torch.inf)
    for _ in range(max_iter):
        ratio = (star_sum(_scaled(off, d, f)) / (diagonal * (d[:, :, None] * f[:, None]).square())).clamp(1e-6, 1e6)
        worst = ratio.flatten(1).amax(1, keepdim=True)
        best = torch.where(worst < least, d, best[0]), torch.where(worst < least, f, best[1])
        least = torch.minimum(worst, least)
        if (least < 0.999).all():
            break
        d = d * (1 + ratio.amax(2)) ** 0.4
        f = f * (1 + ratio.amax(1)) ** 0.4
        d = (d / d.amax(1, keepdim=True)).clamp_min(1e-30)
        f = (f / f.amax(1, keepdim=True)).clamp_min(1e-30)
    return best


@full_precision_eager
@torch.no_grad()
def diagonal_scaling(
    A: FormLike, d: ArrayLike | None = None, f: ArrayLike | None = None, *, max_iter: int = 200
) -> Scaling:
    """Test whether a tensor is diagonally dominant once x is scaled by `d` and y by `f`.

    Args:
        A: `(..., m, n, m, n)`.
        d, f: positive, `(..., m)` and `(..., n)`. With neither given, balancing steps look for them.
        max_iter: the most of those steps.

    Returns:
        A `Scaling`: `d`, `f`, and whether the scaled tensor is `dominant` and `strictly_dominant`, `(...)`.

    Example:
        >>> bool(tb.structure.diagonal_scaling(tb.identity(2, 3)).strictly_dominant)
        True
    """
    batch = Scaled(A)
    entries = batch.form.to_dense()
    vectors = []
    if d is None and f is None:
        vectors = list(_search(entries, require_count(max_iter, "max_iter")))
    for name, given, size in (("d", d, batch.form.m), ("f", f, batch.form.n)) if not vectors else ():
        vector = real_tensor([1.0] * size if given is None else given, name).to(entries)
        if vector.shape not in ((size,), (*batch.batch, size)) or not ((vector > 0) & vector.isfinite()).all():
            raise ValueError(f"{name} must hold {size} positive numbers, for all tensors or for each.")
        vectors.append(vector.expand(*batch.batch, size).reshape(-1, size))
    masks = entry_masks(Scaled(_scaled(entries, *vectors)))
    return Scaling(*(batch.shaped(t) for t in (*vectors, masks["dominant"], masks["strictly_dominant"])))
