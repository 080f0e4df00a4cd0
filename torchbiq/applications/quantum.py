"""Extremes of a Hermitian operator over complex product states `a ⊗ b`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._checks import (
    ArrayLike,
    largest_entry,
    locate,
    numeric_tensor,
    real_tensor,
    require_count,
    require_finite,
)
from torchbiq.certificate import Certificate, certify
from torchbiq.eigen.biquadratic import m_eig

__all__ = ["ProductState", "block_positivity", "complex_vector", "product_extreme", "real_form"]


@dataclass(frozen=True)
class ProductState:
    """`value = ⟨a ⊗ b| H |a ⊗ b⟩`, `(...)`, at complex unit vectors `a`, `(..., m)`, and `b`, `(..., n)`."""

    value: Tensor
    a: Tensor
    b: Tensor
    converged: Tensor


def real_form(H: ArrayLike, dims: tuple[int, int]) -> Tensor:
    """The tensor `(..., 2m, 2n, 2m, 2n)` whose form at `(Re a, Im a)` and `(Re b, Im b)` is `⟨a ⊗ b| H |a ⊗ b⟩`.

    Args:
        H: Hermitian, `(..., mn, mn)`, with the first factor's index varying slowest, as in `kron`.
        dims: `(m, n)`.
    """
    m, n = (require_count(size, "each of dims") for size in dims)
    matrix = numeric_tensor(H, "H").resolve_conj()
    if matrix.shape[-2:] != (m * n, m * n):
        raise ValueError(f"H must have shape (..., {m * n}, {m * n}) for dims {dims}, not {tuple(matrix.shape)}.")
    if not matrix.is_complex():
        matrix = real_tensor(matrix, "H") * (1 + 0j)
    scale = require_finite(matrix.abs(), 2, "H")
    bad = largest_entry((matrix - matrix.mH).abs(), 2) > torch.finfo(scale.dtype).eps ** (2 / 3) * scale
    if bad.any():
        raise ValueError(f"H is not Hermitian{locate(bad)}; (H + H.mH) / 2 is.")
    unit = matrix.new_tensor([1, 1j])
    phases = torch.einsum("p,q,r,s->pqrs", unit.conj(), unit.conj(), unit, unit)
    blocks = matrix.reshape(*matrix.shape[:-2], 1, m, 1, n, 1, m, 1, n) * phases.view(2, 1, 2, 1, 2, 1, 2, 1)
    return blocks.real.reshape(*matrix.shape[:-2], 2 * m, 2 * n, 2 * m, 2 * n)


def complex_vector(real: ArrayLike) -> Tensor:
    """`(..., 2m)` from the real form as `(..., m)` complex, with its largest component real and positive."""
    parts = real_tensor(real, "real")
    if parts.ndim == 0 or parts.shape[-1] % 2 or not parts.shape[-1]:
        raise ValueError(f"real must have shape (..., 2m), not {tuple(parts.shape)}.")
    require_finite(parts, 1, "real")
    vector = torch.complex(*parts.chunk(2, -1))
    return vector * vector.gather(-1, vector.abs().argmax(-1, keepdim=True)).sgn().conj()


def product_extreme(H: ArrayLike, dims: tuple[int, int], which: str = "smallest", *, seed: int = 0) -> ProductState:
    """The "smallest" or "largest" expectation of `H`, `(..., mn, mn)`, over product states, by local search."""
    pair = m_eig(real_form(H, dims), which, seed=seed)
    return ProductState(pair.value, complex_vector(pair.x), complex_vector(pair.y), pair.converged)


def block_positivity(
    H: ArrayLike, dims: tuple[int, int], tol: float = 1e-6, until: str = "gap", time_limit: float | None = 60.0
) -> Certificate:
    """Certify the smallest expectation of `H`, `(..., mn, mn)`, over product states.

    POSITIVE_DEFINITE proves H block positive and NOT_PSD refutes it; an optimal entanglement witness is
    BORDERLINE. The certificate is that of `real_form(H, dims)`, and `complex_vector(cert.x)` is its state.
    """
    return certify(real_form(H, dims), tol, until, time_limit)
