"""Points that are optimized together with the curvature of their manifold, so that the manifold moves under them."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchbiq.geometry import Space
from torchbiq.manifolds import geoopt
from torchbiq.optim.array_ops import on_tensors


def _curvatures_of(parameter: Tensor) -> list[Tensor]:
    """The tensors that set the curvature of a parameter's manifold, or of its factors."""
    manifold = getattr(parameter, "manifold", None)
    if manifold is None:
        return []
    curved = [part for part in manifold.modules() if isinstance(part, geoopt.Lorentz | geoopt.Stereographic)]
    return [tensor for part in curved for tensor in part.parameters(recurse=False)]


class LearnedCurvature(Space):
    """The `space` of some `params`, a few of which are curvatures of the others' manifolds.

    A step moves the points on the old manifold, and then projects them on the new one.
    """

    has_euclidean_metric = False
    needs_transport = True
    is_alike_in_all_rows = False
    moves_with_point = True

    def __init__(self, space: Space, params: Sequence[Tensor], widths: Sequence[int]) -> None:
        self.space = space
        self.params = params
        self.widths = list(widths)
        places = {id(parameter): place for place, parameter in enumerate(params)}
        learned = [[places[id(k)] for k in _curvatures_of(parameter) if id(k) in places] for parameter in params]
        self.curvatures = sorted({place for own in learned for place in own})
        self.dependents = [place for place, own in enumerate(learned) if own]

    def _at(self, point: Tensor) -> Space:
        """The space with the curvatures of `point`. geoopt reads them from their parameters."""
        parts = point.split(self.widths, -1)
        for place in self.curvatures:
            self.params[place].data.copy_(parts[place].reshape(self.params[place].shape))
        return self.space

    def _on_manifolds(self, point: Tensor) -> Tensor:
        """`point`, projected on the manifolds of its own curvatures."""
        self._at(point)
        parts = list(point.split(self.widths, -1))
        for place in self.dependents:
            parameter = cast(Any, self.params[place])
            projected = parameter.manifold.projx(parts[place].reshape(parameter.shape))
            parts[place] = projected.reshape(parts[place].shape).to(point.dtype)
        return torch.cat(parts, -1)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.space.dot(a, b)

    def projx(self, point: Tensor) -> Tensor:
        return self._at(point).projx(point)

    @on_tensors
    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._at(point).project(point, vector)

    @on_tensors
    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        # A curvature changes the loss through the points too, which the projection takes along.
        curvatures = [self.params[place] for place in self.curvatures]
        with torch.enable_grad():
            through_points = torch.autograd.grad(self._on_manifolds(point), curvatures, euclidean)
        parts = list(euclidean.split(self.widths, -1))
        for place, gradient in zip(self.curvatures, through_points, strict=True):
            parts[place] = parts[place] + gradient.reshape(parts[place].shape)
        return self.space.egrad2rgrad(point, torch.cat(parts, -1))

    @on_tensors
    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._at(point).apply_metric(point, vector)

    @on_tensors
    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return self._on_manifolds(self._at(point).retract(point, step))

    @on_tensors
    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return self._at(target).transport(point, step, target, vector)


def with_learned_curvature(space: Space, params: Sequence[Tensor], widths: Sequence[int]) -> Space:
    """`space` itself, unless a curvature is among the `params`."""
    moving = LearnedCurvature(space, params, widths)
    return moving if moving.curvatures else space
