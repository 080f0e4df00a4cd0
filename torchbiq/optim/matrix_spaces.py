"""Orthonormal frames and positive definite matrices, in matrix products and Cholesky factors."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbiq.optim.array_ops import (
    Array,
    add_product,
    adjoint,
    clamp,
    concatenate,
    matmul,
    midpoint,
    norm,
    on_tensors,
    quotient,
)
from torchbiq.optim.geoopt_manifold import Manifold

_LONGEST_FRAME_STEP = 4  # of `max_step`; Cholesky's QR loses the square of a step's length in roundings


def _symmetric(a: Array) -> Array:
    return midpoint(a, a.mT)


def _cholesky(a: Tensor) -> Tensor:
    """The lower factor, or NaN where there is none."""
    factor, failed = torch.linalg.cholesky_ex(a)
    return factor.masked_fill(failed[..., None, None] != 0, math.nan)


class _Matrices(Manifold):
    """A manifold whose formulas serve NumPy arrays as they are."""

    def _matrix(self, flat: Array) -> Array:
        if self.is_complex:
            return on_tensors(self._shaped)(flat)
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def _vector(self, matrix: Array) -> Array:
        if self.is_complex:
            return on_tensors(self._flat)(matrix)
        return matrix.reshape(*matrix.shape[:-2], math.prod(self.shape))


@on_tensors
def _orthonormal(y: Tensor, gram: Tensor) -> Tensor:
    """The Q of `y = QR`, where R has a positive diagonal. For a frame plus a tangent, the `gram` is at least I."""
    factor = torch.linalg.cholesky_ex(gram).L
    return torch.linalg.solve_triangular(factor.conj(), y.mT, upper=False).mT


class Stiefel(_Matrices):
    """Orthonormal frames under the Euclidean metric, with geoopt's retraction by QR and transport by projection."""

    column_step = 1.0  # a turn by 45°. The slowest rows of a batch are those that longer steps have thrown off
    has_euclidean_metric = True
    needs_transport = False

    def __init__(self, manifold: Any, shape: Sequence[int], is_complex: bool) -> None:
        super().__init__(manifold, shape, is_complex)
        self.max_step = self.column_step * math.sqrt(shape[-1])

    def _is_on_manifold(self, point: Tensor, slack: float) -> bool:
        x = self._matrix(point)
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return bool((add_product(identity.expand(*x.shape[:-2], -1, -1), x.mH, x, alpha=-1).abs() <= slack).all())

    def egrad2rgrad(self, point: Array, euclidean: Array) -> Array:
        return self.project(point, euclidean)

    def project(self, point: Array, vector: Array) -> Array:
        x = self._matrix(point)
        u = self._matrix(vector)
        overlap = matmul(adjoint(x), u)
        return self._vector(add_product(u, x, overlap + adjoint(overlap), alpha=-0.5))

    def apply_metric(self, point: Array, vector: Array) -> Array:
        return vector

    def curvature_term(self, point: Array, euclidean: Array, vector: Array) -> Array:
        multipliers = matmul(adjoint(self._matrix(point)), self._matrix(euclidean))
        return self._vector(matmul(self._matrix(vector), (multipliers + adjoint(multipliers)) / -2))

    def retract(self, point: Array, step: Array) -> Array:
        y = self._matrix(point + step)
        return self._vector(_orthonormal(y, matmul(adjoint(y), y)))

    def retract_far(self, point: Array, step: Array) -> Array:
        fraction = clamp(quotient(_LONGEST_FRAME_STEP * self.max_step, norm(step)), high=1)
        return self.retract(point, fraction * step)

    def transport(self, point: Array, step: Array, target: Array, vector: Array) -> Array:
        return self.project(target, vector)


class Grassmann(Stiefel):
    """Subspaces. A frame moves only away from its own span."""

    def project(self, point: Array, vector: Array) -> Array:
        x = self._matrix(point)
        u = self._matrix(vector)
        return self._vector(add_product(u, x, matmul(adjoint(x), u), alpha=-1))

    def gauge_part(self, point: Array, euclidean: Array) -> Array:
        return super().project(point, euclidean) - self.project(point, euclidean)


def _reorthonormalised(y: Array) -> Array:
    """A Newton-Schulz step, so that rounding does not build up."""
    return add_product(y, y, matmul(y.mT, y), alpha=-0.5, beta=1.5)


class ExactStiefel(Stiefel):
    """geoopt's exponential map, which keeps a frame no more orthonormal than it was."""

    def retract(self, point: Array, step: Array) -> Array:
        return self._vector(_reorthonormalised(self._matrix(Manifold.retract(self, point, step))))


@on_tensors
def _cayley_weights(overlap: Tensor, image: Tensor) -> Tensor:
    """`overlap` is similar to a skew matrix, so the system is never singular."""
    identity = torch.eye(overlap.shape[-1], dtype=overlap.dtype, device=overlap.device)
    return torch.linalg.solve_ex(identity - overlap / 2, image).result


class CanonicalStiefel(Stiefel):
    """Cayley's rotation, by a system of size 2p in place of n (Wen and Yin, 2013).

    geoopt's `retr` and `proju` double the part of a vector that turns the frame within its span, so they would
    not move at the slope that the metric predicts.
    """

    has_euclidean_metric = False

    def _rotated(self, point: Array, step: Array, vector: Array) -> Array:
        x = self._matrix(point)
        u = self._matrix(self.apply_metric(point, step))
        v = self._matrix(vector)
        left = concatenate([u, x])
        right = concatenate([x, -u]).mT
        return add_product(v, left, _cayley_weights(matmul(right, left), matmul(right, v)))

    def egrad2rgrad(self, point: Array, euclidean: Array) -> Array:
        x = self._matrix(point)
        g = self._matrix(euclidean)
        return self._vector(add_product(g, x, matmul(g.mT, x), alpha=-1))

    def apply_metric(self, point: Array, vector: Array) -> Array:
        """Halve the part that lies in the frame's span."""
        x = self._matrix(point)
        u = self._matrix(vector)
        return self._vector(add_product(u, x, matmul(x.mT, u), alpha=-0.5))

    def retract(self, point: Array, step: Array) -> Array:
        return self._vector(_reorthonormalised(self._rotated(point, step, point)))

    def transport(self, point: Array, step: Array, target: Array, vector: Array) -> Array:
        return self._vector(self._rotated(point, step, vector))


@on_tensors
def _solve_factor(x: Tensor, u: Tensor) -> Tensor:
    """`L⁻¹ u`, for `x = L Lᵀ`."""
    return torch.linalg.solve_triangular(_cholesky(x), u, upper=False)


@on_tensors
def _inverse(x: Tensor) -> Tensor:
    return torch.linalg.inv_ex(x).inverse


class PositiveDefinite(_Matrices):
    """The affine-invariant metric and geoopt's retraction, without its eigenvectors."""

    def _has_factor(self, point: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(self._matrix(point)).info[..., None] == 0

    def _is_on_manifold(self, point: Tensor, slack: float) -> bool:
        is_symmetric = (self.project(point, point) - point).abs() <= slack * point.abs().amax(-1, keepdim=True)
        return bool((is_symmetric & self._has_factor(point)).all())

    def projx(self, point: Tensor) -> Tensor:
        """A singular matrix has no nearest point."""
        found = super().projx(point)
        return point if found is point else found.masked_fill(~self._has_factor(found), math.nan)

    def project(self, point: Array, vector: Array) -> Array:
        return self._vector(_symmetric(self._matrix(vector)))

    def egrad2rgrad(self, point: Array, euclidean: Array) -> Array:
        x = self._matrix(point)
        return self._vector(_symmetric(matmul(matmul(x, self._matrix(euclidean)), x)))

    def apply_metric(self, point: Array, vector: Array) -> Array:
        inverse = _inverse(self._matrix(point))
        return self._vector(matmul(matmul(inverse, self._matrix(vector)), inverse))

    def covector(self, point: Array, euclidean: Array, gradient: Array) -> Array:
        return self.project(point, euclidean)

    def curvature_term(self, point: Array, euclidean: Array, vector: Array) -> Array:
        """That of the geodesics, along which a loss may be convex although it is not along straight lines."""
        ratio = matmul(_inverse(self._matrix(point)), self._matrix(vector))
        return self._vector(matmul(ratio, _symmetric(self._matrix(euclidean))))

    def retract(self, point: Array, step: Array) -> Array:
        """`x + u + u x⁻¹ u / 2`, which is at least `x / 2`."""
        half = _solve_factor(self._matrix(point), self._matrix(step))
        moved = add_product(self._matrix(point + step), half.mT, half, alpha=0.5)
        return self._vector(_symmetric(moved))

    def transport(self, point: Array, step: Array, target: Array, vector: Array) -> Array:
        """Parallel transport to first order, and exactly if the matrices commute."""
        ratio = matmul(self._matrix(target), _inverse(self._matrix(point)))
        return self._vector(_symmetric(matmul(ratio, self._matrix(vector))))
