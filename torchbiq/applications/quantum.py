"""Extremes of a Hermitian operator over complex product states."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, numeric_tensor, real_tensor
from torchbiq._checks import largest_entry, locate, require_count, require_finite
from torchbiq._choices import Until, Which
from torchbiq._display import Result
from torchbiq.certificate import Certificate, certify
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.eigen.options import Arguments
from torchbiq.eigen.product_states import extreme_state, parties

__all__ = ["ProductState", "block_positivity", "complex_vector", "product_extreme", "real_form"]

_HERMITIAN_POWER = 2 / 3  # of ε: entries that differ by less have only been rounded differently


@dataclass(frozen=True, repr=False)
class ProductState(Result):
    """`value = ⟨ψ| H |ψ⟩`, `(...)`, at `ψ = a ⊗ b ⊗ others[0] ⊗ …`, each a complex unit vector `(..., size)`."""

    value: Tensor
    a: Tensor
    b: Tensor
    converged: Tensor
    others: tuple[Tensor, ...] = ()

    @property
    def states(self) -> tuple[Tensor, ...]:
        """The vector of each party."""
        return self.a, self.b, *self.others


def _hermitian(H: ArrayLike, dims: Sequence[int]) -> Tensor:
    size = math.prod(require_count(size, "each of dims") for size in dims)
    matrix = numeric_tensor(H, "H").resolve_conj()
    if not len(dims) or matrix.shape[-2:] != (size, size):
        raise ValueError(f"H must have shape (..., {size}, {size}) for dims {dims}, not {tuple(matrix.shape)}.")
    if not matrix.is_complex():
        matrix = real_tensor(matrix, "H") * (1 + 0j)
    scale = require_finite(matrix.abs(), 2, "H")
    allowed = torch.finfo(scale.dtype).eps ** _HERMITIAN_POWER * scale
    bad = largest_entry((matrix - matrix.mH).abs(), 2) > allowed
    if bad.any():
        raise ValueError(f"H is not Hermitian{locate(bad)}; (H + H.mH) / 2 is.")
    return matrix


def real_form(H: ArrayLike, dims: tuple[int, int]) -> Tensor:
    """A Hermitian matrix on two parties as a real biquadratic tensor.

    Args:
        H: Hermitian, `(..., mn, mn)`, with the first factor's index varying slowest, as in `kron`.
        dims: `(m, n)`.

    Returns:
        `(..., 2m, 2n, 2m, 2n)`, whose form at `(Re a, Im a)` and `(Re b, Im b)` is `⟨a ⊗ b| H |a ⊗ b⟩`.
    """
    if len(dims) != 2:
        raise ValueError(
            f"A biquadratic form, and so a proof, has two parties, not {len(dims)}. product_extreme takes any number. "
            "Merging parties gives a bound: dims (2, 2, 2) as (2, 4)."
        )
    matrix = _hermitian(H, dims)
    m, n = dims
    # Each index gains an axis for the real and the imaginary part, whose unit is 1 or i.
    unit = matrix.new_tensor([1, 1j])
    phases = torch.einsum("p,q,r,s->pqrs", unit.conj(), unit.conj(), unit, unit)
    blocks = matrix.reshape(*matrix.shape[:-2], 1, m, 1, n, 1, m, 1, n) * phases.view(2, 1, 2, 1, 2, 1, 2, 1)
    return blocks.real.reshape(*matrix.shape[:-2], 2 * m, 2 * n, 2 * m, 2 * n)


def complex_vector(real: ArrayLike) -> Tensor:
    """The state that a vector of the real form stands for.

    Args:
        real: the real parts and then the imaginary parts, `(..., 2m)`.

    Returns:
        Complex, `(..., m)`, with its largest component real and positive.
    """
    parts = real_tensor(real, "real")
    if parts.ndim == 0 or parts.shape[-1] % 2 or not parts.shape[-1]:
        raise ValueError(f"real must have shape (..., 2m), not {tuple(parts.shape)}.")
    require_finite(parts, 1, "real")
    return _without_phase(torch.complex(*parts.chunk(2, -1)))


def _without_phase(vector: Tensor) -> Tensor:
    largest = vector.gather(-1, vector.abs().argmax(-1, keepdim=True))
    return vector * largest.sgn().conj()


def product_extreme(H: ArrayLike, dims: Sequence[int], which: Which = "smallest", *, seed: int = 0) -> ProductState:
    """The "smallest" or "largest" expectation of `H` over product states, by local search. It is differentiable.

    Args:
        H: Hermitian, `(..., D, D)` with D the product of `dims`, and the first party's index varying slowest.
        dims: the size of each party. A single party gets a second of size 1.
        which: "smallest" or "largest".
        seed: of the local search.

    Returns:
        A `ProductState`: the `value`, `(...)`, and each party's state, `a`, `b` and any `others`.

    Example:
        >>> from torchbiq.applications import quantum
        >>> bell = torch.tensor([1.0, 0.0, 0.0, 1.0]) / 2**0.5
        >>> round(quantum.product_extreme(torch.outer(bell, bell), (2, 2), "largest").value.item(), 4)
        0.5
    """
    if len(dims) in (1, 2):
        second = dims[1] if len(dims) == 2 else 1
        pair = m_eig(real_form(H, (dims[0], second)), which, seed=seed)
        return ProductState(pair.value, complex_vector(pair.x), complex_vector(pair.y), pair.converged)
    matrix = _hermitian(H, dims)
    request = Arguments(which, seed=seed).checked()
    batch = matrix.shape[:-2]
    flat = (matrix / 2 + matrix.mH / 2).reshape(-1, *matrix.shape[-2:])
    value, point, runs = extreme_state(flat, tuple(dims), request)
    states = [_without_phase(state) for state in parties(point, dims)]
    a, b, *others = (state.reshape(*batch, state.shape[-1]).to(matrix.dtype) for state in states)
    converged = runs.diagnostics(batch, matrix.real.dtype)["converged"]
    return ProductState(value.reshape(batch).to(matrix.real.dtype), a, b, converged, tuple(others))


def block_positivity(
    H: ArrayLike, dims: tuple[int, int], tol: float = 1e-6, until: Until = "gap", time_limit: float | None = 60.0
) -> Certificate:
    """Certify the smallest expectation of `H` over product states.

    POSITIVE_DEFINITE proves H block positive and NOT_PSD refutes it; an optimal entanglement witness is
    BORDERLINE.

    Args:
        H, dims: as for `real_form`.
        tol, until, time_limit: as for `certify`.

    Returns:
        The `Certificate` of `real_form(H, dims)`. `complex_vector(cert.x)` is its state.

    Example:
        >>> from torchbiq.applications import quantum
        >>> swap = torch.eye(4, dtype=torch.float64)[[0, 2, 1, 3]]
        >>> tb.Verdict(quantum.block_positivity(swap, (2, 2)).verdict).name
        'BORDERLINE'
    """
    return certify(real_form(H, dims), tol, until, time_limit)
