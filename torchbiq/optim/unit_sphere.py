"""One unit sphere, for the optimizers. The searches lay several side by side, in `geometry.Spheres`."""

import torch
from torch import Tensor

from torchbiq._tuning import tuning
from torchbiq.geometry import Space
from torchbiq.optim.array_ops import Array, add_, dot, norm, subtract

_OFF_SPHERE_ROUNDINGS = 32  # of a length; a point within them is left exactly as it is


class UnitSphere(Space):
    """With the retraction "cayley" or "projection"."""

    max_step = tuning.LONGEST_STEP_ON_SPHERE

    def __init__(self, size: int, retraction: str) -> None:
        self.size = size
        self.retraction = retraction

    def projx(self, point: Tensor) -> Tensor:
        length = norm(point)
        is_off = (length - 1).abs() > _OFF_SPHERE_ROUNDINGS * torch.finfo(point.dtype).eps
        if not is_off.any():
            return point
        size = point.abs().amax(-1, keepdim=True)
        is_alone = point.shape[1] == 1  # in a batch, the other rows must go on
        if is_alone and (size == 0).any():
            raise ValueError("A parameter holds a zero vector, which lies on no sphere; start it elsewhere.")
        moderate = point / size  # whose squares neither overflow nor underflow
        return torch.where(is_off, moderate / norm(moderate), point)

    def project(self, point: Array, vector: Array) -> Array:
        return subtract(vector, dot(point, vector), point)

    def curvature_term(self, point: Array, euclidean: Array, vector: Array) -> Array:
        return -dot(point, euclidean) * vector

    def retract(self, point: Array, step: Array) -> Array:
        moved = point + step
        if self.retraction == "cayley":  # Qi-Cui (30), with `step = 2αp`
            moved = subtract(moved, dot(step, step) / 4, point)
        return moved / norm(moved)

    def transport(self, point: Array, step: Array, target: Array, vector: Array) -> Array:
        """As its manifold does: by projection, or by the rotation that takes `point` to `target`."""
        if self.retraction == "projection":
            return self.project(target, vector)
        middle = point + target
        return add_(vector, -2 * dot(target, vector) / dot(middle, middle), middle)
