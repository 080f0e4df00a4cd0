"""Flat space and products of unit spheres, on plain tensors: the formulas behind the manifolds and the solvers."""

import functools
import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchbiq._tuning import tuning

Retraction = Literal["cayley", "projection"]
RETRACTIONS = get_args(Retraction)

# The fastest way to sum over a short axis depends on its size.
_MANY_NUMBERS = 1000  # above which an axis of 3 is quicker to unroll than to reduce
_SHORT_POINT = 64  # coordinates, up to which one small matrix product sums over all blocks
_FEW_BLOCKS = 4  # up to which a reduction for each beats an indexed sum


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over the last axis, which is kept."""
    return (a * b).sum(-1, keepdim=True)


def norm(a: Tensor) -> Tensor:
    """The length over the last axis, which is kept."""
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def canonical_sign(vector: Tensor) -> Tensor:
    """`vector` or its negative, whichever has its largest component positive.

    Of components that nearly tie, the first decides.
    """
    size = vector.abs()
    if vector.shape[-1] <= 3 and vector.numel() > _MANY_NUMBERS:
        sizes = size.unbind(-1)
        columns = vector.unbind(-1)
        least = (1 - tuning.SIGN_TIE) * functools.reduce(torch.maximum, sizes)
        leader = columns[-1]
        for own, column in zip(sizes[-2::-1], columns[-2::-1], strict=True):
            leader = torch.where(own >= least, column, leader)
        leader = leader[..., None]
    else:
        tied = size >= (1 - tuning.SIGN_TIE) * size.amax(-1, keepdim=True)
        leader = vector.gather(-1, tied.to(torch.uint8).argmax(-1, keepdim=True))
    return vector * leader.sign() + 0.0  # + 0.0 clears -0.0


class Space:
    """Where a solver's points `(..., d)` lie. This base is flat. A vector may have more leading axes than its point.

    Attributes:
        has_euclidean_metric: whether the metric is the coordinates' own.
        needs_transport: whether it varies so much that vectors at nearby points should not simply be subtracted.
        max_step: the longest step worth trying.
        is_alike_in_all_rows: false if it holds numbers for each row of a batch, so that no row can be left out.
        moves_with_point: whether some coordinates shape the manifolds of others, as a learned curvature does.
    """

    has_euclidean_metric = True
    needs_transport = False
    is_alike_in_all_rows = True
    moves_with_point = False
    max_step = math.inf

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """The product of the coordinates within each factor of the space."""
        return (a * b).sum(-1)[..., None]

    def projx(self, point: Tensor) -> Tensor:
        """`point` itself if it lies in the space. Else each row's nearest point that does, or NaN if it has none."""
        return point

    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        """The part of `vector` that is tangent at `point`."""
        return vector

    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        """The Riemannian gradient."""
        return self.project(point, euclidean)

    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        """The covector whose plain product with a tangent is the metric's with `vector`."""
        return vector

    def covector(self, point: Tensor, euclidean: Tensor, gradient: Tensor) -> Tensor:
        """That of the Riemannian `gradient`, which some spaces can take from the `euclidean` one."""
        return self.apply_metric(point, gradient)

    def curvature_term(self, point: Tensor, euclidean: Tensor, vector: Tensor) -> Tensor:
        """What the bending of the space adds to the Euclidean Hessian times a tangent `vector`, before `egrad2rgrad`.

        The sum is symmetric, and at a stationary point it is the Riemannian Hessian.
        """
        return 0 * vector

    def gauge_part(self, point: Tensor, euclidean: Tensor) -> Tensor:
        """The part of a gradient along the other arrays that stand for the same point. A loss of points has none."""
        return 0 * euclidean

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        """Move along the tangent `step`."""
        return point + step

    def retract_far(self, point: Tensor, step: Tensor) -> Tensor:
        """The same for a step that may exceed `max_step`, as that of one factor of a product may."""
        return self.retract(point, step)

    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        """Transport a tangent `vector` to `target`, which `step` leads to."""
        return vector


class Spheres(Space):
    """Unit spheres of the given sizes, laid side by side along the last axis.

    Args:
        sizes: the length of each block.
        like: a tensor with the dtype and device of the points.
        retraction: "cayley" or "projection", for all blocks or one for each.
    """

    def __init__(self, sizes: Sequence[int], like: Tensor, retraction: str | Sequence[str] = "cayley"):
        self.sizes = tuple(sizes)
        names = [retraction] * len(sizes) if isinstance(retraction, str) else retraction
        self.retractions = tuple(names)
        self.max_step = tuning.LONGEST_STEP_ON_SPHERE * len(sizes) ** 0.5
        self.owner = torch.tensor(np.repeat(np.arange(len(sizes)), sizes), device=like.device)
        # A Cayley step along u is the projection of x + u - |u|²/4 x.
        self.bend = like.new_tensor([1 / 4 if name == "cayley" else 0 for name in names])
        self.bend = self.bend[self.owner] if len(set(names)) > 1 else self.bend[:1]
        self.same_block = None
        if len(sizes) > 1 and len(self.owner) <= _SHORT_POINT and like.is_cpu:
            self.same_block = (self.owner[:, None] == self.owner).to(like.dtype)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Each block's inner product, repeated so that it broadcasts against a point."""
        if len(self.sizes) == 1:
            return dot(a, b)
        product = a * b
        if self.same_block is not None:
            return product @ self.same_block
        if len(self.sizes) <= _FEW_BLOCKS:
            blocks = product.split(self.sizes, -1)
            return torch.cat([block.sum(-1, keepdim=True).expand_as(block) for block in blocks], -1)
        sums = product.new_zeros(*product.shape[:-1], len(self.sizes)).index_add(-1, self.owner, product)
        return sums.index_select(-1, self.owner)

    def normalize(self, point: Tensor) -> Tensor:
        return point / self.dot(point, point).sqrt()

    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return torch.addcmul(vector, self.dot(point, vector), point, value=-1)

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        """Move along the tangent `step`. Cayley is Qi-Cui (30) with `step = 2αp`, renormalised."""
        if "cayley" not in self.retractions:
            return self.normalize(point + step)
        return self.normalize(torch.addcmul(point + step, self.dot(step, step) * self.bend, point, value=-1))

    def parallel_transport(self, point: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        """Carry a tangent `vector` by the rotation that takes `point` to `target`."""
        middle = point + target
        # |x + y|²/2 is 1 + x·y without its cancellation; the floor guards the antipode.
        closeness = (self.dot(middle, middle) / 2).clamp_min(torch.finfo(point.dtype).tiny)
        return vector - self.dot(target, vector) / closeness * middle

    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return self.parallel_transport(point, target, vector)

    def hessian(self, point: Tensor, gradient: Tensor, hessian: Tensor, radial: float) -> Tensor:
        """The Riemannian Hessian from the Euclidean derivatives, with eigenvalue `radial` on the normals."""
        normals = point[..., :, None] * point[..., None, :] * (self.owner[:, None] == self.owner)
        curved = hessian - torch.diag_embed(self.dot(point, gradient).expand_as(point))
        return self._project_rows(point, self._project_rows(point, curved).mT) + radial * normals

    def _project_rows(self, point: Tensor, matrix: Tensor) -> Tensor:
        return self.project(point[..., None, :], matrix)
