"""The space of a parameter with a prox: flat space, a sphere, or a table of spheres.

On a sphere, the proximal map of h is the flat one, normalised, if h is positively homogeneous: the best length of y
then factors out of `h(y) + ‖y - x‖² / 2t`. That holds for norms and for cones, such as `x >= 0` or few nonzero entries.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbiq._random import generator, normal
from torchbiq.geometry import Space, norm
from torchbiq.optim.layout import Layout, leads_with
from torchbiq.optim.product_spaces import Repeated
from torchbiq.optim.unit_sphere import UnitSphere
from torchbiq.prox import Prox

_SAME_ROUNDINGS = 32  # two points that are this near have only been rounded differently
_SHORT_POWER = 2 / 3  # of ε, for a step that shows the least subgradient: it seldom reaches a kink, and is resolved
_TEST_SCALES = (2.0**-20, 2.0**20)  # a prox that commutes with both is taken to be homogeneous
_TEST_STEPS = (2.0**-20, 2.0**-7, 2.0**7)  # for any usual weight, one of them moves a point without making it 0


class ProximalStep(NamedTuple):
    point: Tensor  # NaN if the prox has left nothing of a sphere's vector
    subgradient: Tensor  # of the penalty, at that point


def _is_same(a: Tensor, b: Tensor, size: Tensor) -> Tensor:
    return norm(a - b) <= _SAME_ROUNDINGS * torch.finfo(a.dtype).eps * size


class Penalized(Space):
    """The part of `space` where `prox` is finite, for a `parameter` that leads with the `batch`."""

    is_alike_in_all_rows = False  # a prox may hold a weight for each row

    def __init__(self, space: Space, prox: Prox, parameter: Tensor, batch: Sequence[int]) -> None:
        self.space = space
        self.prox = prox
        self.batch = tuple(batch)
        self.layout = Layout([parameter], batch)
        self.max_step = space.max_step
        one = space.space if isinstance(space, Repeated) else space
        self.sphere_size = one.size if isinstance(one, UnitSphere) else None
        if self.sphere_size is not None:
            self._require_closed_form(parameter.real, self.sphere_size)

    def _flat_prox(self, target: Tensor, step: Tensor) -> Tensor:
        (x,) = self.layout.split(target.clone(), self.batch)  # a prox may work in place
        own_axes = [1] * (x.ndim - len(self.batch)) if self.batch else []
        result = self.prox.prox(x, step.reshape((*self.batch, *own_axes)))
        if not isinstance(result, Tensor) or result.shape != x.shape:
            raise ValueError(f"The prox of {self.prox!r} must return a tensor of its input's shape, {tuple(x.shape)}.")
        return self.layout.join([result.to(x.dtype)], target.shape[1], like=target)

    def _require_closed_form(self, like: Tensor, sphere_size: int) -> None:
        sample = normal((1, math.prod(self.batch), self.layout.widths[0]), generator(0), like)
        one_changed = torch.cat([sample[..., :sphere_size] * _TEST_SCALES[-1], sample[..., sphere_size:]], -1)
        holds = []
        for length in _TEST_STEPS:
            step = torch.full_like(sample[..., :1], length)
            image = self._flat_prox(sample, step)
            for scale in _TEST_SCALES:
                holds.append(_is_same(self._flat_prox(scale * sample, scale * step) / scale, image, norm(sample)))
            others = self._flat_prox(one_changed, step)[..., sphere_size:]
            holds.append(_is_same(others, image[..., sphere_size:], norm(sample)))
        if not torch.stack(holds).all():
            raise ValueError(
                f"{self.prox!r} has no closed form on a sphere. There a prox must act on each vector alone, and be "
                "that of a norm or of a cone, as L1, TopK and Box(0, None) are."
            )

    def _normalised(self, point: Tensor) -> Tensor:
        if self.sphere_size is None:
            return point
        vectors = point.unflatten(-1, (-1, self.sphere_size))
        return (vectors / norm(vectors)).flatten(-2)

    def _nearest_allowed(self, point: Tensor) -> Tensor:
        no_step = torch.full_like(point[..., :1], torch.finfo(point.dtype).tiny)  # a prox may divide by its step
        return self._normalised(self._flat_prox(point, no_step))

    def penalty(self, point: Tensor) -> Tensor:
        """Its value for each row, `(1, S, 1)`."""
        (x,) = self.layout.split(point, self.batch)
        rows = point.shape[1]
        values = torch.as_tensor(self.prox.value(x), dtype=point.dtype, device=point.device)
        if values.ndim == 0 and rows > 1 and values != 0:  # the sum of all rows
            one_row = [1] * len(self.batch) + list(x.shape[len(self.batch) :])
            parts = [self.prox.value(row) for row in x.reshape(rows, *one_row)]
            values = torch.stack([torch.as_tensor(part).to(point) for part in parts]).reshape(self.batch)
        elif values.ndim == 0:
            values = values.expand(self.batch)
        if not leads_with(values, self.batch):
            raise ValueError(f"The value of {self.prox!r} must lead with the batch {self.batch}, not {values.shape}.")
        return values.reshape(*self.batch, values.numel() // max(rows, 1)).sum(-1).reshape(1, rows, 1)

    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return self.space.project(point, vector)

    def projx(self, point: Tensor) -> Tensor:
        on_manifold = self.space.projx(point)
        allowed = self._nearest_allowed(on_manifold)
        # A vector may point straight away from a cone.
        allowed = torch.where(allowed.isnan(), self._nearest_allowed(-on_manifold), allowed)
        is_allowed = _is_same(allowed, on_manifold, norm(allowed)) & self.penalty(on_manifold).isfinite()
        return torch.where(is_allowed, on_manifold, allowed)

    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return self._nearest_allowed(point + step)

    def descend(self, point: Tensor, gradient: Tensor, weight: Tensor) -> ProximalStep:
        """Minimise the penalty plus `gradient·y + weight/2 ‖y - point‖²`, for a tangent `gradient`."""
        target = point - gradient / weight
        image = self._flat_prox(target, 1 / weight)
        return ProximalStep(self._normalised(image), weight * (target - image))

    def short_step_weight(self, point: Tensor, gradient: Tensor, penalty: Tensor) -> Tensor:
        """That of a step so short that its subgradient is the one at `point` which best cancels `gradient`."""
        limits = torch.finfo(point.dtype)
        size = norm(point).clamp_min(limits.eps)
        slope = norm(gradient) + penalty.abs() / size
        return slope.masked_fill(slope == 0, 1) / (limits.eps**_SHORT_POWER * size)

    def has_subgradient(self, point: Tensor, subgradient: Tensor, weight: Tensor) -> Tensor:
        """Whether a step that gave these two would still do so. The prox may have been changed since."""
        again = self.descend(point, -subgradient, weight).point
        return _is_same(again, point, norm(point) + norm(subgradient) / weight)
