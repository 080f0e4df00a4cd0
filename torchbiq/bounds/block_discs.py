"""The block Gershgorin interval: Gershgorin's theorem with the matrices `C[j,l] = a[:, j, :, l]` as the entries.

`f = Σ y[j] y[l] xᵀ C[j,l] x`, and `|y[j] y[l]|` is at most the mean of the two squares. So f is at least
`min_l (λmin(C[l,l]) - Σ_{j≠l} ‖C[j,l]‖₂)`; likewise from above, and with x and y exchanged.
"""

import torch
from torch import Tensor

from torchbiq._linalg import eigvalsh
from torchbiq._precision import full_precision_eager
from torchbiq.bounds.bracket import EIGENVALUE_SAFETY, EPS, SAFETY, Scaled, dense_bytes, densify
from torchbiq.bounds.gershgorin import Intervals, intervals
from torchbiq.forms import Form, FormLike
from torchbiq.forms.dense_kernels import symmetric_part


def _ends(blocks: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
    """The interval of each block row, `(P, n)` twice, of symmetric blocks `(P, n, n, m, m)`."""
    n, m = blocks.shape[2:4]
    values = eigvalsh(blocks)
    norms = values.abs().amax(-1)
    own = values.diagonal(dim1=1, dim2=2)
    eigenvalue_error = EIGENVALUE_SAFETY * (m + n + 4) * EPS * values.norm(dim=-1).sum(2)
    rounding = eigenvalue_error + SAFETY * n**0.5 * error[:, None]
    radius = (norms - norms.diagonal(dim1=1, dim2=2).diag_embed()).sum(2) + rounding
    return own[:, 0] - radius, own[:, -1] + radius


def _both_sides(form: Form) -> dict[str, Tensor]:
    entries, error = densify(form)
    a = symmetric_part(entries)
    row_low, row_high = _ends(a.permute(0, 1, 3, 2, 4), error)
    column_low, column_high = _ends(a.permute(0, 2, 4, 1, 3), error)
    return {"row_low": row_low, "row_high": row_high, "column_low": column_low, "column_high": column_high}


@full_precision_eager
@torch.no_grad()
def block_gershgorin(A: FormLike) -> Intervals:
    """Intervals that hold every M-eigenvalue, from the spectra of the tensor's blocks.

    They are rounded outward, and on average tighter than those of `gershgorin`.

    Args:
        A: `(..., m, n, m, n)`.

    Returns:
        `Intervals`. `[lower, upper]` is what the hull of the `rows`, one for each `x[i]`, shares with that of the
        `columns`.

    Example:
        >>> intervals = tb.bounds.block_gershgorin(tb.gallery.qi_cui_7_1())
        >>> bool(intervals.lower <= 2.5 and 5.25 <= intervals.upper)
        True
    """
    batch = Scaled(A)
    return intervals(batch, batch.solve(_both_sides, dense_bytes(batch.form, copies=5), "block_gershgorin"))
