"""The unit sphere and products of spheres, with Cayley or projection retraction."""

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_count
from torchbiq.geometry import RETRACTIONS, Retraction, Spheres, dot, norm
from torchbiq.manifolds._geoopt import geoopt

_SERIES_BELOW = 1e-4  # the squared angle up to which four terms of the sine and the cosine are exact to rounding


def _real(tensor: Tensor) -> Tensor:
    """A complex vector as a real one of twice the length."""
    return torch.cat([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


def _like(x: Tensor, real: Tensor) -> Tensor:
    return torch.complex(*real.chunk(2, -1)) if x.is_complex() else real


class Sphere(geoopt.Sphere):  # type: ignore[misc]
    """The unit sphere along the last axis; points and tangents are `(..., n)`, real or complex, with `n >= 1`.

    Args:
        retraction: "cayley", which is Qi-Cui (30), or "projection", which normalises `x + u`.

    Example:
        >>> sphere = tb.manifolds.Sphere("projection")
        >>> sphere.retr(torch.tensor([1.0, 0.0]), torch.tensor([0.0, 0.75]))
        tensor([0.8000, 0.6000])
    """

    def __init__(self, retraction: Retraction = "cayley") -> None:
        require_choice(retraction, RETRACTIONS, "retraction")
        super().__init__()
        self.retraction = retraction

    def _geometry(self, x: Tensor) -> Spheres:
        return Spheres(x.shape[-1:], x, self.retraction)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        return geoopt.Manifold._check_shape(self, shape, name)  # geoopt.Sphere refuses n = 1

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        return super()._check_vector_on_tangent(_real(x), _real(u), atol=atol, rtol=rtol)

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> tuple[bool, str | None]:
        return super()._check_point_on_manifold(_real(x), atol=atol, rtol=rtol)

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        """The real inner product of two tangents."""
        return super().inner(_real(x), _real(u), None if v is None else _real(v), keepdim=keepdim)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point of the sphere; the first axis for `x = 0`."""
        size = x.detach().abs().amax(-1, keepdim=True)
        first_axis = torch.eye(1, x.shape[-1], dtype=x.dtype, device=x.device)[0]
        x = torch.where(size == 0, first_axis, x / size.masked_fill(size == 0, 1))
        return x / norm(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of `u` that is tangent at `x`."""
        return u - dot(_real(x), _real(u)) * x

    egrad2rgrad = proju

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The point reached from `x` along the tangent `u`."""
        return _like(x, self._geometry(_real(x)).retract(_real(x), _real(u)))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic from `x` along `u`. It is smooth at `u = 0`."""
        squared = dot(_real(u), _real(u))
        short = squared < _SERIES_BELOW
        angle = squared.masked_fill(short, 1).sqrt()
        cosine_series = 1 - squared / 2 * (1 - squared / 12 * (1 - squared / 30))
        cosine = torch.where(short, cosine_series, angle.cos())
        sinc_series = 1 - squared / 6 * (1 - squared / 20 * (1 - squared / 42))
        sinc = torch.where(short, sinc_series, angle.sin() / angle)
        return cosine * x + sinc * u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent at `x` that `expmap` takes to `y`."""
        return _like(x, super().logmap(_real(x), _real(y)))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Carry the tangent `v` from `x` to `y`: by rotation for Cayley, else by projection."""
        if self.retraction == "cayley":
            return _like(x, self._geometry(_real(x)).parallel_transport(_real(x), _real(y), _real(v)))
        return self.proju(y, v)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The angle between `x` and `y`, accurate for nearby points too."""
        angle = 2 * torch.atan2(norm(x - y), norm(x + y))
        return angle if keepdim else angle.squeeze(-1)

    def extra_repr(self) -> str:
        return f"retraction={self.retraction!r}"


class SphereProduct(geoopt.ProductManifold):  # type: ignore[misc]
    """Spheres side by side: a point of `SphereProduct(m, n)` is `cat([x, y], -1)`, of shape `(..., m + n)`.

    `pack_point(x, y)` joins the factors and `unpack_tensor(z)` splits them.

    Args:
        m, n, more: the size of each sphere's vectors.
        retraction: as for `Sphere`.

    Example:
        >>> tb.manifolds.SphereProduct(2, 2).projx(torch.tensor([3.0, 4.0, 0.0, 2.0]))
        tensor([0.6000, 0.8000, 0.0000, 1.0000])
    """

    def __init__(self, m: int, n: int, *more: int, retraction: Retraction = "cayley") -> None:
        sizes = [require_count(size, "a sphere's size") for size in (m, n, *more)]
        super().__init__(*((Sphere(retraction), size) for size in sizes))
