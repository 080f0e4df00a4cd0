"""How a problem's tensors lie in the rows of a point `(1, S, d)`. Complex numbers count as pairs."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbiq.optim.array_ops import Array, as_tensor, concatenate, in_kind_of

#: As a caller sees a point or a vector: one tensor, or a tuple if the problem has several.
Points = Tensor | tuple[Tensor, ...]


def _as_real(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.is_complex():
        return torch.view_as_real(tensor.resolve_conj())
    return tensor.resolve_neg() if tensor.is_neg() else tensor


def leads_with(tensor: Tensor, batch: Sequence[int]) -> bool:
    return tensor.shape[: len(batch)] == tuple(batch)


class Layout:
    """That of `tensors` which lead with a `batch`."""

    def __init__(self, tensors: Sequence[Tensor], batch: Sequence[int], as_tuple: bool = False) -> None:
        self.as_tuple = as_tuple or len(tensors) > 1
        self.shapes = [tuple(tensor.shape[len(batch) :]) for tensor in tensors]
        self.are_complex = [tensor.is_complex() for tensor in tensors]
        self.widths = [math.prod(_as_real(tensor).shape[len(batch) :]) for tensor in tensors]
        self.blocks = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(self.widths)])]

    def join(self, tensors: Sequence[Tensor], rows: int, like: Array) -> Array:
        """A new point or vector with this many `rows`, of the same library as `like`."""
        parts = []
        for tensor, width in zip(tensors, self.widths, strict=True):
            parts.append(in_kind_of(like, _as_real(tensor)).reshape(1, rows, width))
        return concatenate(parts)

    def split(self, point: Array, batch: Sequence[int]) -> list[Tensor]:
        """The tensors of a point or a vector, which may share its memory."""
        tensors = []
        for block, shape, is_complex in zip(self.blocks, self.shapes, self.are_complex, strict=True):
            part = point[..., block] if len(self.blocks) > 1 else point
            if is_complex:
                pairs = as_tensor(part.reshape(*batch, *shape, 2))
                tensors.append(torch.complex(*pairs.unbind(-1)))
            else:
                tensors.append(as_tensor(part.reshape((*batch, *shape))))
        return tensors

    def grouped(self, tensors: Sequence[Tensor]) -> Points:
        return tuple(tensors) if self.as_tuple else tensors[0]

    def points(self, point: Array, batch: Sequence[int]) -> Points:
        return self.grouped(self.split(point, batch))
