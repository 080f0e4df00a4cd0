"""geoopt's manifolds as spaces. A few are written out, for speed or because a line search needs more of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbiq._torch_compat import LinAlgError
from torchbiq.geometry import Space, dot
from torchbiq.manifolds import geoopt

_SIEGEL = geoopt.manifolds.siegel.siegel.SiegelManifold


class Manifold(Space):
    """Any manifold, by its own methods. `shape` is that of one point."""

    has_euclidean_metric = False

    def __init__(self, manifold: Any, shape: Sequence[int], is_complex: bool) -> None:
        self.manifold = manifold
        self.shape = tuple(shape)
        self.is_complex = is_complex
        self.valid: Tensor | None = None  # the start, to stand in for a row that has overflowed

    def _shaped(self, flat: Tensor) -> Tensor:
        if self.is_complex:
            flat = torch.complex(flat[..., ::2], flat[..., 1::2])
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def _flat(self, shaped: Tensor) -> Tensor:
        flat = shaped.reshape(*shaped.shape[: shaped.ndim - len(self.shape)], -1)
        return torch.view_as_real(flat.resolve_conj()).flatten(-2) if self.is_complex else flat

    def _call(self, method: Callable[..., Tensor], points: Sequence[Tensor], *vectors: Tensor) -> Tensor:
        try:
            return self._flat(method(*map(self._shaped, (*points, *vectors)))).to(points[0].dtype)
        except LinAlgError:  # a rejected trial must not take the other rows down
            parts = torch.broadcast_tensors(*points, *vectors)
            wild = ~(torch.cat(parts, -1).abs() < torch.finfo(parts[0].dtype).max ** 0.25).all(-1, keepdim=True)
            if self.valid is None or not wild.any():
                return torch.full_like(parts[0], math.nan)
            tame = [torch.where(wild, self.valid if i < len(points) else 0, part) for i, part in enumerate(parts)]
            return self._call(method, tame[: len(points)], *tame[len(points) :]).masked_fill(wild, math.nan)

    def projx(self, point: Tensor) -> Tensor:
        slack = torch.finfo(point.dtype).eps ** (2 / 3)
        is_on = self.manifold.check_point_on_manifold(self._shaped(point), atol=slack, rtol=slack)
        found = point if is_on else self._call(self.manifold.projx, [point])
        self.valid = found.reshape(-1, point.shape[-1])[0]
        return found

    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self._call(self.manifold.egrad2rgrad, [point], euclidean.clone())  # some overwrite it

    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        # A Siegel space's proju applies the metric too.
        is_siegel = isinstance(self.manifold, _SIEGEL)
        return self._call((lambda _, u: (u + u.mT) / 2) if is_siegel else self.manifold.proju, [point], vector)

    def _apply_metric(self, x: Tensor, u: Tensor) -> Tensor:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            return torch.autograd.grad(self.manifold.inner(x.detach(), u, u).real.sum() / 2, u)[0]

    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        if isinstance(self.manifold, geoopt.EuclideanStiefel | geoopt.Sphere):
            return vector
        return self._call(self._apply_metric, [point.expand_as(vector)], vector)

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return self._call(self.manifold.retr, [point], step)

    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return self._call(self.manifold.transp, [point, target], vector)


def _tangent(x: Any, u: Any) -> Any:
    overlap = x.swapaxes(-1, -2) @ u
    return u - x @ ((overlap + overlap.swapaxes(-1, -2)) / 2)


def _orthonormal(x: Any, u: Any) -> Any:
    q, r = torch.linalg.qr(x + u) if isinstance(x, Tensor) else np.linalg.qr(x + u)
    return (torch if isinstance(x, Tensor) else np).where(r.diagonal(0, -2, -1)[..., None, :] < 0, -q, q)


class Stiefel(Manifold):
    """Orthonormal frames under the Euclidean metric, with geoopt's retraction by QR and transport by projection."""

    takes_arrays = True

    def _written(self, formula: Callable[..., Any], *flats: Any) -> Any:
        result = formula(*(flat.reshape(*flat.shape[:-1], *self.shape) for flat in flats))
        return result.reshape(*result.shape[:-2], -1)

    def dot(self, a: Any, b: Any) -> Any:
        return (a * b).sum(-1)[..., None]

    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self.project(point, euclidean)

    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._written(_tangent, point, vector)

    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return self._written(_orthonormal, point, step)

    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return self.project(target, vector)


def _halved(x: Any, u: Any) -> Any:
    """`u` with half of its part in the span of `x`."""
    return u - x @ (x.swapaxes(-1, -2) @ u) / 2


class CanonicalStiefel(Stiefel):
    """Cayley's rotation, by a system of size 2p in place of n (Wen and Yin, 2013).

    geoopt's `retr` and `proju` double the part of a vector that turns the frame within its span, so they would
    not move at the slope that the metric predicts.
    """

    max_step = 10.0  # Cayley's map is then near its limit, a half turn

    def _rotated(self, x: Any, step: Any, v: Any) -> Any:
        u = _halved(x, step)
        library = torch if isinstance(x, Tensor) else np
        left = library.concatenate([u, x], -1)
        right = library.concatenate([x, -u], -1).swapaxes(-1, -2)
        overlap = right @ left / 2  # similar to a skew matrix, so that I less it is never singular
        if isinstance(x, Tensor):
            inverse = torch.linalg.inv_ex(torch.eye(overlap.shape[-1], device=x.device) - overlap).inverse
        else:
            inverse = np.linalg.inv(np.eye(len(overlap), dtype=x.dtype) - overlap)
        return v + left @ (inverse @ right @ v)

    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self._written(lambda x, g: g - x @ (g.swapaxes(-1, -2) @ x), point, euclidean)

    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._written(_halved, point, vector)

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        def moved(x: Any, u: Any) -> Any:
            y = self._rotated(x, u, x)
            # A Newton-Schulz step, so that rounding does not build up.
            return 1.5 * y - y @ (y.swapaxes(-1, -2) @ y) / 2

        return self._written(moved, point, step)

    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return self._written(self._rotated, point, step, vector)


class Lorentz(Manifold):
    """The hyperboloid `⟨x, x⟩ = -k`. geoopt's formulas take every step shorter than 1e-4 to be that long."""

    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return torch.cat([-vector[..., :1], vector[..., 1:]], -1)

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        return dot(self.apply_metric(a, a), b) / self.manifold.k.to(a)

    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector + self._inner(point, vector) * point

    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self.project(point, self.project(point, self.apply_metric(point, euclidean)))

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        length = self._inner(step, step).clamp_min(torch.finfo(point.dtype).tiny).sqrt()
        space = (length.cosh() * point + length.sinh() / length * step)[..., 1:]
        return torch.cat([(self.manifold.k.to(point) + dot(space, space)).sqrt(), space], -1)

    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return vector + self._inner(target, vector) / (1 - self._inner(point, target)) * (point + target)


def space_of(manifold: Any, shape: Sequence[int], is_complex: bool) -> Space:
    if is_complex and type(manifold).__module__.startswith("geoopt") and not isinstance(manifold, _SIEGEL):
        raise TypeError(f"geoopt's {manifold.name} is real. Complex parameters may be plain, or on whole spheres.")
    written_out = {geoopt.EuclideanStiefel: Stiefel, geoopt.CanonicalStiefel: CanonicalStiefel, geoopt.Lorentz: Lorentz}
    return written_out.get(type(manifold), Manifold)(manifold, shape, is_complex)
