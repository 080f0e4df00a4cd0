"""A change of variables that whitens a badly scaled form, for first-order SOS solvers.

A covariance in mixed units is roughly a Kronecker product `R ⊗ S`. With `x = R^(-1/2) u` and `y = S^(-1/2) v` it
is well conditioned, and a multiplier in (u, v) is one in (x, y) too.
"""

import torch
from torch import Tensor

from torchbiq.bounds.sdp.gram import GramSpace
from torchbiq.bounds.sdp.state import Variables
from torchbiq.forms.dense_kernels import symmetric_part, unfold
from torchbiq.forms.whitening import grading

_TINY = 1e-100  # stands in for the size of a cost that is 0


def _whitening(space: GramSpace, entries: Tensor) -> tuple[Tensor, Tensor] | None:
    """The monomials of (x, y) from those of (u, v), and back, for nonnegative forms; None if all are well scaled.

    The factor `|y|^(2N)` is well scaled, so order N takes a lower power of S.
    """
    factors = grading(entries)
    if factors is None:
        return None

    def kronecker(exponent: float) -> Tensor:
        left = factors[0].power(exponent)
        right = space.on_monomials(factors[1].power(exponent / (space.order + 1)))
        return unfold(left[:, :, None, :, None] * right[:, None, :, None, :])

    return kronecker(-0.5), kronecker(0.5)


def congruent(matrix: Tensor, change: Tensor) -> Tensor:
    product = change.mT @ matrix @ change
    return (product + product.mT) / 2


def variables(space: GramSpace, entries: Tensor, gram: Tensor, minimiser: Tensor) -> Variables:
    """Whitened ones if the form is badly scaled, and else the caller's. `minimiser`, `(P, size, 1)`, has length one."""
    eye = torch.eye(space.size, dtype=gram.dtype, device=gram.device)
    value = minimiser.mT @ gram @ minimiser
    identity = eye[: space.m * space.n, : space.m * space.n].reshape(entries.shape[1:])
    change = _whitening(space, symmetric_part(entries) - value[..., None, None] * identity)
    if change is None:
        return {"cost": gram, "minimiser": minimiser, "metric": eye.expand_as(gram), "unit": torch.ones_like(value)}
    forward, inverse = change
    length = torch.linalg.matrix_norm(inverse @ minimiser, keepdim=True)
    forward = forward * length
    inverse = inverse / length
    cost = congruent(gram - value * eye, forward)
    unit = (torch.linalg.matrix_norm(cost, keepdim=True) / space.size**0.5).clamp_min(_TINY)
    return {
        "cost": cost / unit,
        "minimiser": inverse @ minimiser,
        "metric": forward.mT @ forward,
        "unit": unit,
        "forward": forward,
        "inverse": inverse,
    }


def callers_multiplier(space: GramSpace, state: Variables, multiplier: Tensor) -> Tensor:
    if "inverse" not in state:
        return multiplier
    return space.project_multiplier(congruent(multiplier, state["inverse"]) * state["unit"])


def callers_moments(state: Variables, moments: Tensor) -> Tensor:
    if "forward" not in state:
        return moments
    return congruent(moments, state["forward"].mT)
