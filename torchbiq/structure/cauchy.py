"""Cauchy tensors, whose definiteness follows exactly from their generating vectors."""

from dataclasses import dataclass

from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import locate, require_finite
from torchbiq._display import Result


@dataclass(frozen=True, repr=False)
class Definiteness(Result):
    """Bool masks `(...)`, decided exactly."""

    positive_semidefinite: Tensor
    positive_definite: Tensor


def _generators(c: ArrayLike, d: ArrayLike) -> tuple[Tensor, Tensor, Tensor]:
    """c, d and the sums `c[i] + d[j]`, whose signs rounding cannot change."""
    c = real_tensor(c, "c")
    d = real_tensor(d, "d")
    for name, vector in (("c", c), ("d", d)):
        if vector.ndim == 0 or vector.shape[-1] == 0:
            raise ValueError(f"{name} must have shape (..., size) with size >= 1, not {tuple(vector.shape)}.")
        require_finite(vector, 1, name)
    try:
        sums = c[..., :, None] + d[..., None, :]
    except RuntimeError:
        raise ValueError(f"The batches of c {tuple(c.shape)} and d {tuple(d.shape)} do not broadcast.") from None
    return c, d, sums


def cauchy(c: ArrayLike, d: ArrayLike) -> Tensor:
    """The biquadratic Cauchy tensor of two generating vectors.

    Args:
        c, d: `(..., m)` and `(..., n)`.

    Returns:
        `a[i,j,k,l] = 1 / (c[i] + c[k] + d[j] + d[l])`, `(..., m, n, m, n)`.

    Example:
        >>> tb.structure.cauchy([1.0, 2.0], [1.0, 3.0])[0, 0, 0, 0].item()
        0.25
    """
    c, d, _ = _generators(c, d)
    on_x = c[..., :, None] + c[..., None, :]
    on_y = d[..., :, None] + d[..., None, :]
    entries = 1 / (on_x[..., :, None, :, None] + on_y[..., None, :, None, :])
    bad = ~entries.isfinite().flatten(-4).all(-1)
    if bad.any():
        raise ValueError(f"Some c[i] + c[k] + d[j] + d[l] is zero{locate(bad)}, so there is no Cauchy tensor.")
    return entries


def _has_no_repeats(vector: Tensor) -> Tensor:
    return (vector.sort(-1).values.diff() > 0).all(-1)


def cauchy_definiteness(c: ArrayLike, d: ArrayLike) -> Definiteness:
    """Decide whether `cauchy(c, d)` is positive, from its generating vectors alone.

    It is positive semidefinite exactly if every `c[i] + d[j] > 0`, and definite if, besides, neither vector
    repeats a value. No numerical test could tell: the minimum is about 1e-13 already at size 5.

    Args:
        c, d: `(..., m)` and `(..., n)`.

    Returns:
        `Definiteness`, with booleans `positive_semidefinite` and `positive_definite`, `(...)`.

    Example:
        >>> found = tb.structure.cauchy_definiteness([1.0, 1.0], [1.0, 3.0])
        >>> bool(found.positive_semidefinite), bool(found.positive_definite)
        (True, False)
    """
    c, d, sums = _generators(c, d)
    undefined = (sums == 0).flatten(-2).any(-1)
    if undefined.any():
        raise ValueError(f"Some c[i] + d[j] is zero{locate(undefined)}, so there is no Cauchy tensor.")
    semidefinite = (sums > 0).flatten(-2).all(-1)
    return Definiteness(semidefinite, semidefinite & _has_no_repeats(c) & _has_no_repeats(d))
