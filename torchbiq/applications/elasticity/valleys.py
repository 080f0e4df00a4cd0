"""The least determinant of a stiff material, whose valleys are too narrow and too shallow for the sextic's scan.

Stiff fibres make det Q(n) many orders larger across their directions than along the floor on which its sign is
decided. The lowest eigenvalue of Q has no such range, so `m_eig` finds that floor. Newton's method then works on
Q itself, since the sextic's coefficients round at the size of the peaks.
"""

import torch
from torch import Tensor

from torchbiq.applications.elasticity.descent import Expansion, Minima, descend
from torchbiq.applications.elasticity.waves import along

_LEAST_SINGULAR_VALUE = 1e-100  # beside entries of size 1; it keeps a scale finite


def _expansion(entries: Tensor, point: Tensor, u: Tensor, v: Tensor) -> Expansion:
    """Of det Q. In the singular vectors of Q, no large terms cancel."""
    axes = torch.stack([point, u, v]).permute(2, 0, 1)
    blocks = torch.einsum("pijkl,paj,pbl->pabik", entries, axes, axes)
    left, singular, right = torch.linalg.svd(blocks[:, 0, 0])
    sign = (torch.linalg.det(left @ right)).sign()
    blocks = torch.einsum("pabik,pic,pdk->abcdp", blocks, left, right)
    derivatives = blocks + blocks.transpose(0, 1)  # of Q: (0, a) is the first along a, and (a, b) the second

    singular = singular.T
    cofactors = sign * singular.roll(1, 0) * singular.roll(2, 0)
    value = cofactors[0] * singular[0]

    def linear(a: int, b: int) -> Tensor:
        return sum((cofactors[i] * derivatives[a, b, i, i] for i in range(3)), start=torch.zeros_like(value))

    def curvature(a: int, b: int) -> Tensor:
        X = derivatives[0, a]
        Y = derivatives[0, b]
        total = linear(a, b)
        for i, k, other in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            diagonal_terms = X[i, i] * Y[k, k] + X[k, k] * Y[i, i]
            minor = diagonal_terms - X[i, k] * Y[k, i] - X[k, i] * Y[i, k]
            total = total + sign * singular[other] * minor
        return total

    # The terms in the value come from staying on the sphere, for a form of degree six.
    return Expansion(
        value=value,
        slope_u=linear(0, 1),
        slope_v=linear(0, 2),
        curvature_uu=curvature(1, 1) - 6 * value,
        curvature_uv=curvature(1, 2),
        curvature_vv=curvature(2, 2) - 6 * value,
    )


def polish(entries: Tensor, normal: Tensor) -> Minima:
    """Local minima of det Q from the normals `(P, 3)`, for tangents `(P, 3, 3, 3, 3)` with entries of size 1."""
    # Rounding an entry of Q moves the determinant by ε times its largest cofactor, so that is made 1.
    singular = torch.linalg.svdvals(along(entries, normal)).clamp_min(_LEAST_SINGULAR_VALUE)
    cofactor = singular[:, 0] * singular[:, 1]
    found = descend(_expansion, entries / cofactor.pow(1 / 3).view(-1, 1, 1, 1, 1), normal.T.contiguous())
    return found._replace(value=found.value * cofactor)
