"""geoopt manifolds: the unit sphere and products of spheres, with Cayley or projection retraction."""

import warnings

import torch
from torch import Tensor

from torchbiq._checks import require_choice, require_count
from torchbiq.geometry import RETRACTIONS, Spheres, norm

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.script.*")
    import geoopt

__all__ = ["Sphere", "SphereProduct"]


class Sphere(geoopt.Sphere):  # type: ignore[misc]
    """The unit sphere along the last axis; points and tangents are `(..., n)`, with `n >= 1`.

    Args:
        retraction: "cayley", which is Qi-Cui (30), or "projection", which normalises `x + u`.
    """

    def __init__(self, retraction: str = "cayley") -> None:
        require_choice(retraction, RETRACTIONS, "retraction")
        super().__init__()
        self.retraction = retraction

    def _geometry(self, x: Tensor) -> Spheres:
        return Spheres(x.shape[-1:], x, self.retraction)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        return geoopt.Manifold._check_shape(self, shape, name)  # geoopt.Sphere refuses n = 1

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point of the sphere; the first axis for `x = 0`."""
        size = x.detach().abs().amax(-1, keepdim=True)
        first_axis = torch.eye(1, x.shape[-1], dtype=x.dtype, device=x.device)[0]
        x = torch.where(size == 0, first_axis, x / size.masked_fill(size == 0, 1))
        return x / norm(x)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The point reached from `x` along the tangent `u`."""
        return self._geometry(x).retract(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Carry the tangent `v` from `x` to `y`: by rotation for Cayley, else by projection."""
        if self.retraction == "cayley":
            return self._geometry(x).transport(x, y, v)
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
    """

    def __init__(self, m: int, n: int, *more: int, retraction: str = "cayley") -> None:
        sizes = [require_count(size, "a sphere's size") for size in (m, n, *more)]
        super().__init__(*((Sphere(retraction), size) for size in sizes))


def sphere_blocks(parameter: Tensor) -> list[tuple[int, str]]:
    """The size and retraction of each sphere along the last axis of a geoopt parameter."""
    manifold = getattr(parameter, "manifold", None)
    if isinstance(manifold, geoopt.ProductManifold):
        factors = list(zip(manifold.manifolds, manifold.shapes, strict=True))
    else:
        factors = [(manifold, parameter.shape[-1:])]
    blocks = []
    for factor, shape in factors:
        if not isinstance(factor, geoopt.Sphere) or factor.projector is not None:
            raise TypeError(
                "Every parameter must lie on whole unit spheres, but one lies on "
                f"{'no manifold' if factor is None else factor}. "
                "Wrap it: geoopt.ManifoldParameter(x, manifold=torchbiq.manifolds.Sphere())."
            )
        blocks += [(shape[-1], getattr(factor, "retraction", "projection"))] * torch.Size(shape[:-1]).numel()
    return blocks
