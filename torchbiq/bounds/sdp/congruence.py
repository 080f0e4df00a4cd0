"""A change of variables that takes the grading out of a form, for first-order SOS solvers.

A covariance in mixed units is roughly a Kronecker product `R ⊗ S`. With `x = R^(-1/2) u` and `y = S^(-1/2) v` it
is well conditioned, and a multiplier that is idle in (u, v) is idle in (x, y) too.
"""

import torch
from torch import Tensor

from torchbiq._linalg import eigh
from torchbiq.bounds.sdp.gram import GramSpace
from torchbiq.forms.dense_kernels import symmetric_part, unfold
from torchbiq.optim.loop import State

_SWEEPS = 3
_GRADED = 100  # the condition number of `R ⊗ S` from which the change pays


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, made positive with the largest 1, and the eigenvectors."""
    values, vectors = eigh(matrix)
    values = values.abs() + torch.finfo(values.dtype).tiny
    return (values / values.amax(1, keepdim=True)).clamp_min(1e-12), vectors


def _power(values: Tensor, vectors: Tensor, exponent: float) -> Tensor:
    return (vectors * values[:, None] ** exponent) @ vectors.mT


def _whitening(space: GramSpace, entries: Tensor) -> tuple[Tensor, Tensor] | None:
    """The monomials of (x, y) from those of (u, v), and back, for nonnegative forms; None if none of them is graded.

    Each of R and S in turn is the partial trace of the form whitened by the other, as in the flip-flop estimate
    of a matrix-normal distribution. The factor `|y|^(2N)` is not graded, so order N takes a lower power of S.
    """
    on_y = _spectrum(torch.einsum("pijil->pjl", entries))
    for _ in range(_SWEEPS):
        on_x = _spectrum(torch.einsum("pijkl,pjl->pik", entries, _power(*on_y, -1)))
        on_y = _spectrum(torch.einsum("pijkl,pik->pjl", entries, _power(*on_x, -1)))
    graded = (on_x[0].amin(1) * on_y[0].amin(1) < 1 / _GRADED)[:, None]
    if not graded.any():
        return None

    def kronecker(exponent: float) -> Tensor:
        left = _power(on_x[0].where(graded, 1), on_x[1], exponent)
        right = space.on_monomials(_power(on_y[0].where(graded, 1), on_y[1], exponent / (space.order + 1)))
        return unfold(left[:, :, None, :, None] * right[:, None, :, None, :])

    return kronecker(-0.5), kronecker(0.5)


def congruent(matrix: Tensor, change: Tensor) -> Tensor:
    product = change.mT @ matrix @ change
    return (product + product.mT) / 2


def variables(space: GramSpace, entries: Tensor, gram: Tensor, minimiser: Tensor) -> State:
    """The problem as: maximise γ with `cost + idle - γ metric` PSD. `minimiser`, `(P, size, 1)`, has length one.

    If the variables have changed, `forward` and `inverse` change between them, and a `cost` of 1 is worth `unit`.
    """
    eye = torch.eye(space.size, dtype=gram.dtype, device=gram.device)
    value = minimiser.mT @ gram @ minimiser
    identity = eye[: space.m * space.n, : space.m * space.n].reshape(entries.shape[1:])
    change = _whitening(space, symmetric_part(entries) - value[..., None, None] * identity)
    if change is None:
        return {"cost": gram, "minimiser": minimiser, "metric": eye.expand_as(gram), "unit": torch.ones_like(value)}
    length = torch.linalg.matrix_norm(change[1] @ minimiser, keepdim=True)
    forward, inverse = change[0] * length, change[1] / length
    cost = congruent(gram - value * eye, forward)
    unit = (torch.linalg.matrix_norm(cost, keepdim=True) / space.size**0.5).clamp_min(1e-100)
    whitened = {"cost": cost / unit, "minimiser": inverse @ minimiser, "metric": forward.mT @ forward}
    return whitened | {"unit": unit, "forward": forward, "inverse": inverse}


def callers_multiplier(space: GramSpace, state: State, idle: Tensor) -> Tensor:
    return space.idle(congruent(idle, state["inverse"]) * state["unit"]) if "inverse" in state else idle


def callers_moments(state: State, moments: Tensor) -> Tensor:
    return congruent(moments, state["forward"].mT) if "forward" in state else moments
