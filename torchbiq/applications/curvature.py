"""The Riemann tensor as a biquadratic form: Qi-Cui section 2.3.

All indices are lowered, with the sign for which the unit sphere has `R[i,j,k,l] = g[i,k] g[j,l] - g[i,l] g[j,k]`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, locate, require_finite
from torchbiq._display import Result
from torchbiq._precision import full_precision_eager
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import FormLike, as_form
from torchbiq.forms.floating_point import divisor
from torchbiq.spectra.result import Spectrum
from torchbiq.spectra.spectrum import m_spectrum

__all__ = ["SectionalRange", "constant_curvature", "m_eigenvalues", "orthonormal_form", "sectional_range"]


@dataclass(frozen=True, repr=False)
class SectionalRange(Result):
    """The `least` and `greatest` sectional curvature, `(...)`, and for each an orthonormal pair `(..., 2, n)`."""

    least: Tensor
    greatest: Tensor
    least_plane: Tensor
    greatest_plane: Tensor
    converged: Tensor


def constant_curvature(metric: ArrayLike, curvature: float = 1.0) -> Tensor:
    """The Riemann tensor of constant sectional curvature.

    Args:
        metric: positive definite, `(..., n, n)`.
        curvature: of every plane.

    Returns:
        `(..., n, n, n, n)`.

    Example:
        >>> from torchbiq.applications import curvature
        >>> curvature.constant_curvature(torch.eye(2), 3.0)[0, 1, 0, 1].item()
        3.0
    """
    g = real_tensor(metric, "metric")
    if g.ndim < 2 or g.shape[-1] != g.shape[-2]:
        raise ValueError(f"metric must have shape (..., n, n), not {tuple(g.shape)}.")
    require_finite(g, 2, "metric")
    product = g[..., :, None, :, None] * g[..., None, :, None, :]
    return curvature * (product - product.transpose(-2, -1))


@full_precision_eager
def orthonormal_form(R: FormLike, metric: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
    """A Riemann tensor in an orthonormal frame of its metric.

    Args:
        R: `(..., n, n, n, n)`.
        metric: positive definite, `(..., n, n)`; by default the identity.

    Returns:
        The tensor, `(..., n, n, n, n)`, and the frame's vectors as rows, `(..., n, n)`.
    """
    form = as_form(R)
    entries = form.to_dense()
    tolerance = torch.finfo(form.dtype).eps ** 0.5
    if form.m != form.n or form.n < 2:
        raise ValueError(f"R must have shape (..., n, n, n, n) with n >= 2, not {tuple(form.shape)}.")
    for axis in (-4, -2):
        bad = largest_entry(entries + entries.transpose(axis, axis + 1), 4) > tolerance * form.scale
        if bad.any():
            raise ValueError(
                f"R must change sign with (i, j) and with (k, l), and does not{locate(bad)}. Lower all indices."
            )
    eye = torch.eye(form.n, dtype=form.dtype, device=form.device)
    g = eye if metric is None else real_tensor(metric, "metric").to(entries)
    if g.shape not in (eye.shape, form.batch_shape + eye.shape):
        raise ValueError(f"metric must have shape {tuple(form.batch_shape + eye.shape)}, not {tuple(g.shape)}.")
    size = require_finite(g, 2, "metric")
    factor, failed = torch.linalg.cholesky_ex(g)
    bad = (failed != 0) | (largest_entry(g - g.mT, 2) > tolerance * size)
    if bad.any():
        raise ValueError(f"metric must be symmetric positive definite, and is not{locate(bad)}.")
    frame = torch.linalg.solve_triangular(factor, eye, upper=False)
    return torch.einsum("...ijkl,...ai,...bj,...ck,...dl->...abcd", entries, frame, frame, frame, frame), frame


@full_precision_eager
def m_eigenvalues(R: FormLike, metric: ArrayLike | None = None, *, seed: int = 0) -> Spectrum:
    """The M-spectrum of a Riemann tensor. It always holds 0.

    Args:
        R: `(..., n, n, n, n)`.
        metric: positive definite, `(..., n, n)`; by default the identity.
        seed: as for `m_spectrum`.

    Returns:
        A `Spectrum` whose vectors have unit length in `metric`.

    Example:
        >>> from torchbiq.applications import curvature
        >>> R = curvature.constant_curvature(torch.eye(3), 2.0)
        >>> round(curvature.m_eigenvalues(R).values[-1].item(), 4)
        2.0
    """
    entries, frame = orthonormal_form(R, metric)
    spectrum = m_spectrum(entries, seed=seed)
    assert spectrum.y is not None
    return replace(spectrum, x=spectrum.x @ frame, y=spectrum.y @ frame)


@full_precision_eager
def sectional_range(R: FormLike, metric: ArrayLike | None = None, *, seed: int = 0) -> SectionalRange:
    """The extremes of the sectional curvature, by local search.

    The form is `K sin²θ`, so its own extremes may be the 0 of parallel vectors. Subtracting a constant
    curvature beyond every `K` moves the extreme to a true plane.

    Args:
        R: the Riemann tensor, `(..., n, n, n, n)`.
        metric: positive definite, `(..., n, n)`; by default the identity.
        seed: of the local search.

    Returns:
        A `SectionalRange`: the `least` and the `greatest` curvature, `(...)`, and the plane of each.

    Example:
        >>> from torchbiq.applications import curvature
        >>> R = curvature.constant_curvature(torch.eye(3), 2.0)
        >>> round(curvature.sectional_range(R).least.item(), 4)
        2.0
    """
    entries, frame = orthonormal_form(R, metric)
    scale = divisor(largest_entry(entries, 4))
    # Half the Frobenius norm bounds every sectional curvature.
    relative_norm = (entries.detach() / scale[..., None, None, None, None]).flatten(-4).norm(dim=-1)
    beyond = scale * (1 + relative_norm / 2)
    unit_sphere = constant_curvature(torch.eye(frame.shape[-1], device=frame.device))
    sphere = beyond[..., None, None, None, None] * unit_sphere
    low = m_eig(entries - sphere, seed=seed)
    high = m_eig(entries + sphere, "largest", seed=seed)
    return SectionalRange(
        least=low.value + beyond,
        greatest=high.value - beyond,
        least_plane=torch.stack([low.x, low.y], -2) @ frame,
        greatest_plane=torch.stack([high.x, high.y], -2) @ frame,
        converged=low.converged & high.converged,
    )
