"""Any geoopt manifold as a space, by its own methods."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbiq.geometry import Space
from torchbiq.optim.array_ops import on_tensors
from torchbiq.optim.differences import derivative_along
from torchbiq.optim.failures import on_passing_rows, result_or_none

_ON_MANIFOLD_POWER = 2 / 3  # of ε: a point that is off by less has only been rounded, and projecting would move it
_OVERFLOW_POWER = 0.25  # of the largest float: the manifolds' formulas multiply up to four entries


class Manifold(Space):
    """`shape` is that of one point. A row on which a method raises gets NaN, and the others are served."""

    has_euclidean_metric = False
    needs_transport = True

    def __init__(self, manifold: Any, shape: Sequence[int], is_complex: bool) -> None:
        self.manifold = manifold
        self.shape = tuple(shape)
        self.is_complex = is_complex
        own_tensors = itertools.chain(manifold.parameters(), manifold.buffers(), vars(manifold).values())
        self.is_alike_in_all_rows = all(item.numel() == 1 for item in own_tensors if isinstance(item, Tensor))

    def _shaped(self, flat: Tensor) -> Tensor:
        if self.is_complex:
            flat = torch.complex(flat[..., ::2], flat[..., 1::2])
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def _flat(self, shaped: Tensor) -> Tensor:
        flat = shaped.reshape(*shaped.shape[: shaped.ndim - len(self.shape)], math.prod(self.shape))
        if self.is_complex:
            return torch.view_as_real(flat.resolve_conj()).flatten(-2)
        return flat

    def _on_flat(self, method: Callable[..., Tensor], *flats: Tensor) -> Tensor:
        return self._flat(method(*map(self._shaped, flats))).to(flats[0].dtype)

    def _call(self, method: Callable[..., Tensor], point: Tensor, *others: Tensor) -> Tensor:
        on_flat = functools.partial(self._on_flat, method)
        result = result_or_none(on_flat, point, *others)
        if result is None:
            return _where_it_passes(on_flat, torch.broadcast_tensors(point, *others))
        return result

    def _is_on_manifold(self, point: Tensor, slack: float) -> bool:
        check = functools.partial(self.manifold.check_point_on_manifold, atol=slack, rtol=slack)
        return bool(result_or_none(check, self._shaped(point)))

    def projx(self, point: Tensor) -> Tensor:
        slack = torch.finfo(point.dtype).eps ** _ON_MANIFOLD_POWER
        if self._is_on_manifold(point, slack):
            return point
        nearest = _where_it_passes(functools.partial(self._on_flat, self.manifold.projx), [point])
        # One row that is off must not move those that are on.
        is_on = (nearest - point).abs().amax(-1, keepdim=True) <= slack * nearest.abs().amax(-1, keepdim=True)
        return torch.where(is_on, point, nearest)

    @on_tensors
    def egrad2rgrad(self, point: Tensor, euclidean: Tensor) -> Tensor:
        return self._call(lambda x, u: self.manifold.egrad2rgrad(x, u.clone()), point, euclidean)  # some overwrite it

    @on_tensors
    def project(self, point: Tensor, vector: Tensor) -> Tensor:
        return self._call(self.manifold.proju, point, vector)

    def _apply_metric(self, x: Tensor, u: Tensor) -> Tensor:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            # Without keepdim, a stereographic model's factor broadcasts across the rows.
            half_square = self.manifold.inner(x.detach(), u, u, keepdim=True).real.sum() / 2
            return torch.autograd.grad(half_square, u)[0]

    @on_tensors
    def apply_metric(self, point: Tensor, vector: Tensor) -> Tensor:
        if self.has_euclidean_metric:
            return vector
        return self._call(self._apply_metric, point.expand_as(vector), vector)

    @on_tensors
    def curvature_term(self, point: Tensor, euclidean: Tensor, vector: Tensor) -> Tensor:
        """By differences, since a manifold's methods need not be differentiable."""
        normal = euclidean - self.covector(point, euclidean, self.egrad2rgrad(point, euclidean))
        return self.apply_metric(point, derivative_along(self, lambda x: self.egrad2rgrad(x, normal), point, vector))

    @on_tensors
    def retract(self, point: Tensor, step: Tensor) -> Tensor:
        return self._call(self.manifold.retr, point, step)

    @on_tensors
    def transport(self, point: Tensor, step: Tensor, target: Tensor, vector: Tensor) -> Tensor:
        return self._call(self.manifold.transp, point, target, vector)


def _where_it_passes(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> Tensor:
    """`function` of each point and its vectors, or NaN. Those that are left out are replaced by one that passes."""
    shape = arguments[0].shape
    tables = [argument.reshape(-1, shape[-1]) for argument in arguments]

    def attempt(rows: Tensor, stand_in: Tensor) -> Tensor:
        return function(*(torch.where(rows[:, None], table, table[stand_in]).view(shape) for table in tables))

    largest = torch.finfo(tables[0].dtype).max ** _OVERFLOW_POWER
    is_moderate = (torch.cat(tables, -1).abs() < largest).all(-1)
    for stand_in in is_moderate.nonzero():
        with_stand_in = functools.partial(attempt, stand_in=stand_in)
        if result_or_none(with_stand_in, torch.zeros_like(is_moderate)) is None:
            continue
        passed, result = on_passing_rows(with_stand_in, is_moderate)
        if result is not None:
            return result.masked_fill(~passed.view(*shape[:-1], 1), math.nan)
    return torch.full_like(arguments[0], math.nan)
