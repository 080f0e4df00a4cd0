"""Which space serves each of geoopt's manifolds. A few are written out, for speed or because a line search needs more.

Only the exact classes get those formulas. A subclass may be another manifold altogether, and moves by its own methods.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbiq import manifolds
from torchbiq.geometry import Space, dot
from torchbiq.manifolds import Sphere, SphereProduct, geoopt
from torchbiq.optim.array_ops import on_tensors
from torchbiq.optim.birkhoff import Birkhoff
from torchbiq.optim.geoopt_manifold import Manifold
from torchbiq.optim.matrix_spaces import CanonicalStiefel, ExactStiefel, Grassmann, PositiveDefinite, Stiefel
from torchbiq.optim.unit_sphere import UnitSphere

PRODUCTS = (geoopt.ProductManifold, geoopt.StereographicProductManifold, SphereProduct)
_SPHERES = (geoopt.Sphere, geoopt.SphereExact, Sphere)
_SIEGEL = geoopt.manifolds.siegel.siegel.SiegelManifold


class SphereInSubspace(Manifold):
    has_euclidean_metric = True
    needs_transport = False


class Stereographic(Manifold):
    """Steps follow geodesics. geoopt's straight ones overshoot a ball's rim from any point near it."""

    @on_tensors
    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._call(lambda x, u: self.manifold.lambda_x(x, keepdim=True) ** 2 * u, point, vector)

    @on_tensors
    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return self._call(self.manifold.expmap, point, step)


class Siegel(Manifold):
    """Complex symmetric matrices. geoopt's `proju` applies the metric too."""

    @on_tensors
    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._call(lambda _, u: (u + u.mT) / 2, point, vector)


class BoundedDomain(Siegel):
    """geoopt's gradient lacks a conjugate, and so is not the one that its metric defines."""

    @on_tensors
    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        def gradient(z: Tensor, u: Tensor) -> Tensor:
            margin = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device) - z.conj() @ z
            return margin @ u @ margin.conj()

        return self._call(gradient, point, self.project(point, euclidean))


class Lorentz(Manifold):
    """The hyperboloid `⟨x, x⟩ = -k`. geoopt's formulas take every step shorter than 1e-4 to be that long."""

    @on_tensors
    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return torch.cat([-vector[..., :1], vector[..., 1:]], -1)

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        k = self.manifold.k.to(a)
        return dot(self.apply_metric(a, a), b) / k.masked_fill(k <= 0, math.nan)  # a learned k may step below 0

    @on_tensors
    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector + self._inner(point, vector) * point

    @on_tensors
    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self.project(point, self.project(point, self.apply_metric(point, euclidean)))

    @on_tensors
    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        length = self._inner(step, step).clamp_min(torch.finfo(point.dtype).tiny).sqrt()
        space = (length.cosh() * point + length.sinh() / length * step)[..., 1:]
        time = (self.manifold.k.to(point) + dot(space, space)).sqrt()
        return torch.cat([time, space], -1)

    @on_tensors
    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return vector + self._inner(target, vector) / (1 - self._inner(point, target)) * (point + target)


_WRITTEN_OUT = {
    manifolds.Stiefel: Stiefel,
    manifolds.Grassmann: Grassmann,
    geoopt.EuclideanStiefel: Stiefel,
    geoopt.EuclideanStiefelExact: ExactStiefel,
    geoopt.CanonicalStiefel: CanonicalStiefel,
    geoopt.SymmetricPositiveDefinite: PositiveDefinite,
    geoopt.PoincareBall: Stereographic,
    geoopt.PoincareBallExact: Stereographic,
    geoopt.Stereographic: Stereographic,
    geoopt.StereographicExact: Stereographic,
    geoopt.SphereProjectionExact: Stereographic,
    geoopt.Lorentz: Lorentz,
    geoopt.BoundedDomain: BoundedDomain,
}


def space_of(manifold: Any, shape: Sequence[int], is_complex: bool) -> Space:
    kind = type(manifold)
    if kind in _SPHERES and manifold.projector is None:
        size = 2 * shape[-1] if is_complex else shape[-1]
        return UnitSphere(size, getattr(manifold, "retraction", "projection"))

    is_siegel = isinstance(manifold, _SIEGEL)
    if is_siegel and not is_complex:
        raise TypeError(f"geoopt's {manifold.name} is complex, and a parameter on it is real.")
    if is_complex and not is_siegel and kind.__module__.startswith("geoopt"):
        raise TypeError(f"geoopt's {manifold.name} is real. The spheres and frames of tb.manifolds may be complex.")
    if kind is geoopt.BirkhoffPolytope:
        return Birkhoff(shape[-1])
    if kind in _SPHERES:
        return SphereInSubspace(manifold, shape, is_complex)
    general = Siegel if kind.proju is _SIEGEL.proju else Manifold
    return _WRITTEN_OUT.get(kind, general)(manifold, shape, is_complex)
