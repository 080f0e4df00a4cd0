"""An optional process group, for the objects that reduce over one."""

from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

#: A `torch.distributed.ProcessGroup`, such as `torch.distributed.group.WORLD`.
ProcessGroup = Any


class _Sum(torch.autograd.Function):
    """Every rank's loss depends on the sum, so the gradients are summed too."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, group: "Group") -> Tensor:
        ctx.group = group
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group.ranks)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.group.sum(gradient), None


class Group:
    """The ranks to reduce over; false if there are none. A copy shares them, and a pickle has none."""

    def __init__(self, ranks: ProcessGroup = None) -> None:
        if ranks is not None and not (dist.is_available() and isinstance(ranks, dist.ProcessGroup)):
            raise TypeError(
                f"group must be a process group that holds this rank, such as dist.group.WORLD, not {ranks!r}."
            )
        self.ranks = ranks

    def __bool__(self) -> bool:
        return self.ranks is not None

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Group, ()

    def sum(self, tensor: Tensor) -> Tensor:
        if not self:
            return tensor
        return _Sum.apply(tensor, self)  # type: ignore[no-untyped-call]

    def mean(self, tensor: Tensor) -> Tensor:
        if not self:
            return tensor
        return self.sum(tensor / dist.get_world_size(self.ranks))

    def last_rows(self, rows: Tensor, most: int) -> tuple[Tensor, int]:
        """The last `most` of all ranks' rows, in rank order and differentiably; and how many there were in all."""
        if not self:
            return rows[-most:], len(rows)
        rank = dist.get_rank(self.ranks)
        own_count = rows.new_zeros(dist.get_world_size(self.ranks), dtype=torch.long)
        own_count[rank] = len(rows)
        counts = self.sum(own_count).tolist()

        # Each rank fills its own places among zeros, so that their sum holds every row.
        kept = min(sum(counts), most)
        later = min(sum(counts[rank + 1 :]), kept)
        own = min(len(rows), kept - later)
        earlier = kept - later - own
        zeros = rows.new_zeros(1, *rows.shape[1:])
        parts = [zeros.expand(earlier, *rows.shape[1:]), rows[len(rows) - own :], zeros.expand(later, *rows.shape[1:])]
        return self.sum(torch.cat(parts)), sum(counts)

    def require_same(self, tensor: Tensor, name: str) -> None:
        """Raise on every rank unless a checksum of the bits of `tensor` is the same on all."""
        if self:
            bits = tensor.contiguous().view(torch.int32).flatten()
            own = torch.stack([bits.sum(), bits[::3].sum(), bits.new_tensor(len(bits), dtype=torch.long)])
            extremes = torch.cat([own, -own])
            dist.all_reduce(extremes, dist.ReduceOp.MAX, self.ranks)
            if not torch.equal(extremes[:3], -extremes[3:]):
                raise ValueError(f"{name} differ between the ranks of the group. Broadcast them first, as DDP does.")
