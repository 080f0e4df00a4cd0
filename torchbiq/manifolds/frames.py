"""Orthonormal frames and their spans, real or complex (Edelman, Arias and Smith, 1998)."""

import torch
from torch import Tensor

from torchbiq.manifolds._geoopt import geoopt

_Verdict = tuple[bool, str | None]


def _identity(x: Tensor) -> Tensor:
    size = x.shape[-1]
    return torch.eye(size, dtype=x.dtype, device=x.device).expand(*x.shape[:-2], size, size)


class Stiefel(geoopt.Manifold):  # type: ignore[misc]
    """Frames `(..., n, p)` with orthonormal columns, real or complex, under the Euclidean metric.

    Square frames are the groups O(n) and U(n). A real one keeps its determinant, so a rotation stays a rotation.

    Example:
        >>> tb.manifolds.Stiefel().projx(torch.tensor([[3.0], [4.0]]))
        tensor([[0.6000],
                [0.8000]])
    """

    name = "Stiefel"
    ndim = 2
    reversible = False

    def _check_shape(self, shape: tuple[int, ...], name: str) -> _Verdict:
        if len(shape) < self.ndim or shape[-2] < shape[-1]:
            return False, f"a frame has shape (..., n, p) with n >= p, and `{name}` has {tuple(shape)}"
        return True, None

    def _check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> _Verdict:
        if torch.allclose(x.mH @ x, _identity(x), atol=atol, rtol=rtol):
            return True, None
        return False, "its columns are not orthonormal"

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> _Verdict:
        if torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return True, None
        return False, "it is not tangent"

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        """The real inner product of two tangents."""
        return (u.conj() * (u if v is None else v)).real.sum((-2, -1), keepdim=keepdim)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest frame."""
        left, _, right = torch.linalg.svd(x, full_matrices=False)
        return left @ right

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of `u` that is tangent at `x`."""
        overlap = x.mH @ u
        return u - x @ (overlap + overlap.mH) / 2

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient, from the Euclidean one `u`."""
        return self.proju(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The Q of `x + u = QR`, where R has a positive diagonal."""
        q, r = torch.linalg.qr(x + u)
        return q * r.diagonal(0, -2, -1).sgn()[..., None, :]

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic from `x` along the tangent `u`."""
        x, u = torch.broadcast_tensors(x, u)
        turn = x.mH @ u
        generator = torch.cat([torch.cat([turn, -u.mH @ u], -1), torch.cat([_identity(x), turn], -1)], -2)
        weights = torch.linalg.matrix_exp(generator)[..., : x.shape[-1]]
        return torch.cat([x, u], -1) @ weights @ torch.linalg.matrix_exp(-turn)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Carry the tangent `v` from `x` to `y`, by projection."""
        return self.proju(y, v)

    def random(self, *size: int, dtype: torch.dtype | None = None, device: torch.device | None = None) -> Tensor:
        """Uniformly distributed frames of this shape, from torch's own generator."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        return geoopt.ManifoldTensor(self.projx(torch.randn(shape, dtype=dtype, device=device)), manifold=self)


class Grassmann(Stiefel):
    """Subspaces of dimension p, real or complex, each held as a frame `(..., n, p)`.

    A loss on it must be the same for all frames of one subspace, as any function of `X @ X.mH` is.

    Example:
        >>> frame = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
        >>> tb.manifolds.Grassmann().proju(frame, torch.ones(3, 2))
        tensor([[0., 0.],
                [0., 0.],
                [1., 1.]])
    """

    name = "Grassmann"

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of `u` that is orthogonal to the span of `x`."""
        return u - x @ (x.mH @ u)
