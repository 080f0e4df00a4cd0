"""A proved bracket of the spectral norm of a tensor of order three. Its public name is `bounds.spectral_norm`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq import _display
from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_nonnegative
from torchbiq._display import Result
from torchbiq._precision import full_precision_eager
from torchbiq._progress import Deadline
from torchbiq.certificate.prover import certify
from torchbiq.certificate.result import Certificate, Reason
from torchbiq.eigen.spectral_norm import cheapest_axes, normalised
from torchbiq.forms import FactoredForm
from torchbiq.geometry import canonical_sign, norm

# Of the time that is left. The three bounds are mostly alike, so one long attempt beats three short ones.
_TIME_SHARES = (0.75, 0.5, 1.0)


@dataclass(frozen=True, repr=False)
class NormBracket(Result):
    """`lower <= spectral norm <= upper`, both ends allowing for rounding.

    Attributes:
        lower, upper: `(...)`.
        x, y: unit vectors `(..., m)` and `(..., n)` at which `|W(x, y)|` reaches `lower`, but for their rounding.
        axis: the one of the tensor's three, 0, 1 or 2, whose slices gave `upper`, `(...)`.
        closed: whether the bracket is as narrow as was asked, before its ends are rounded outward to the precision
            of `W`, `(...)`. If not, it is valid all the same.
    """

    lower: Tensor
    upper: Tensor
    x: Tensor
    y: Tensor
    axis: Tensor
    closed: Tensor

    def _of_one(self) -> list[str]:
        return [_display.bracket(self.lower, "norm", self.upper), "closed" if self.closed else "not closed"]

    def _of_many(self) -> list[str]:
        return [_display.bracket(self.lower, "norm", self.upper), f"{int(self.closed.sum())} closed"]


def _witness(slices: Tensor, axis: int, certificate: Certificate) -> Tensor:
    """The vectors of the last two axes, `(P, m + n)`, from those of the two that were not singled out."""
    image = torch.einsum("pkij,pi,pj->pk", slices, certificate.x, certificate.y)
    image[:, 0] += ~image.any(1)  # of a zero tensor, any vector will do
    vectors = [certificate.x, certificate.y]
    vectors.insert(3 + axis, canonical_sign(image / norm(image)))
    return torch.cat(vectors[1:], -1)


def _root(square: Tensor, unit: Tensor, dtype: torch.dtype, toward: float) -> Tensor:
    """The root in the caller's unit and precision, with every rounding `toward` 0 or infinity."""
    root = square.clamp_min(0).sqrt()
    root = root.nextafter(root.new_tensor(toward))
    result = (root * unit).to(dtype)
    back = result.double() / unit
    is_inward = back > root if toward == 0 else back < root
    return torch.where(is_inward, result.nextafter(result.new_tensor(toward)), result)


@full_precision_eager
def spectral_norm(W: ArrayLike, tol: float = 1e-6, time_limit: float | None = 60.0, seed: int = 0) -> NormBracket:
    """Bracket the most that `|W(x, y)|` reaches on unit vectors, and prove the bracket.

    The slices along any one axis make a form whose largest M-eigenvalue is the norm's square. `certify` takes the
    three forms in turn, the smallest first, until a bracket closes. Each end is the best of theirs.

    Args:
        W: `(..., k, m, n)`.
        tol: the width at which a bracket counts as closed, relative to the norm.
        time_limit: seconds for the whole batch, which the three forms share; or None.
        seed: of the local search.

    Returns:
        A `NormBracket` with `lower <= norm <= upper`, both `(...)`.

    Example:
        >>> W = torch.zeros(2, 2, 2, dtype=torch.float64)
        >>> W[0, 0, 1] = W[0, 1, 0] = W[1, 0, 0] = 3**-0.5  # the W state
        >>> bracket = tb.bounds.spectral_norm(W)
        >>> bool(0.666666 < bracket.lower <= bracket.upper < 0.666667)
        True
    """
    tol = require_nonnegative(tol, "tol")
    rtol = 2 * tol / (1 + 2 * tol)  # of the square
    deadline = Deadline(time_limit)
    given = real_tensor(W, "W").detach()
    tensor, unit = normalised(given.double())
    m, n = tensor.shape[-2:]
    flat = tensor.reshape(-1, *tensor.shape[-3:])

    # The bracket of the square.
    lower = flat.new_full((len(flat),), -torch.inf)
    upper = -lower
    point = flat.new_zeros(len(flat), m + n)
    best_axis = torch.zeros_like(lower, dtype=torch.long)
    is_zero = ~flat.flatten(1).any(1)
    closed = torch.zeros_like(is_zero)
    for axis, share in zip(cheapest_axes(flat), _TIME_SHARES, strict=True):
        rows = (~closed).nonzero()[:, 0]
        if len(rows) == 0:
            break
        slices = flat[rows].movedim(axis, 1)
        seconds = None if time_limit is None else share * max(deadline.remaining(), 0)
        certificate = certify(FactoredForm(slices), 1.0, time_limit=seconds, seed=seed, rtol=rtol, which="largest")

        is_higher = certificate.lower > lower[rows]
        point[rows[is_higher]] = _witness(slices, axis, certificate)[is_higher]
        best_axis[rows[certificate.upper < upper[rows]]] = 3 + axis
        lower[rows] = lower[rows].maximum(certificate.lower)
        upper[rows] = upper[rows].minimum(certificate.upper)
        closed = is_zero | (upper <= (1 + tol) ** 2 * lower)
        if certificate.reason is not None and int(Reason.INTERRUPTED) in certificate.reason:
            break

    batch = unit.shape
    x, y = (block.reshape(*batch, block.shape[-1]).to(given.dtype) for block in point.split([m, n], -1))
    lower = _root(lower.view(batch), unit, given.dtype, toward=0)
    upper = _root(upper.view(batch), unit, given.dtype, toward=torch.inf)
    upper = upper.masked_fill(is_zero.view(batch), 0)
    return NormBracket(lower, upper, x, y, best_axis.view(batch), closed.view(batch))
