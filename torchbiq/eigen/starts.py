"""Starting points: the random ones a seed gives, or the caller's own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry
from torchbiq._memory import require_memory
from torchbiq._progress import Deadline
from torchbiq._random import generator, normal
from torchbiq.eigen.spectral_start import sparse_lowest, svd_rounding
from torchbiq.forms import SparseForm
from torchbiq.geometry import Spheres, norm

_LANCZOS_LIMIT = 2**22


def default_count(dimension: int, cost: int) -> int:
    """More starts for more dimensions, since local minima multiply, but fewer where each is very costly."""
    return max(16, min(8 * dimension, 512, 2**32 // cost))


def random_starts(sizes: Sequence[int], count: int, seed: int, like: Tensor) -> Tensor:
    """`(1, count, d)`. Every problem gets the same ones, so its answer cannot depend on its place in a batch."""
    require_memory(32 * count * sum(sizes), f"Holding {count:,} starts", "Use fewer, over several seeds.")
    blocks = normal((1, count, sum(sizes)), generator(seed), like).split(tuple(sizes), -1)
    return torch.cat([block / norm(block) for block in blocks], -1)


def given_starts(vectors: Sequence[ArrayLike], sizes: Sequence[int], scale: Tensor) -> Tensor:
    """The caller's starts as float64 unit vectors `(P, S, d)`, for a batch with the shape of `scale`.

    A vector whose leading shape is the batch's gives one start to each problem. Any other broadcasts to
    `(..., S, size)`.
    """
    batch = scale.shape
    blocks = []
    for name, vector, size in zip(("x0", "y0"), vectors, sizes, strict=False):
        block = real_tensor(vector, name).detach().to(scale.device, torch.float64)
        if block.shape[-1:] != (size,):
            raise ValueError(f"{name} must end in size {size}, not shape {tuple(block.shape)}.")
        if block.ndim == 1 or block.shape[:-1] == batch:
            block = block[..., None, :]
        largest = largest_entry(block, 1)[..., None]
        if block.shape[-2] == 0 or not ((largest > 0) & largest.isfinite()).all():
            raise ValueError(f"{name} must hold at least one vector, each finite and not zero.")
        blocks.append(block / largest / norm(block / largest))
    count = max(block.shape[-2] for block in blocks)
    try:
        blocks = [block.expand(*batch, count, block.shape[-1]) for block in blocks]
    except RuntimeError:
        raise ValueError(
            f"Starts of shapes {[tuple(block.shape) for block in blocks]} do not fit a batch of shape "
            f"{tuple(batch)}. Give (S, size) for all problems, or (..., size) or (..., S, size) for each."
        ) from None
    return torch.cat(blocks, -1).reshape(batch.numel(), count, sum(sizes))


def sparse_starts(form: SparseForm, deadline: Deadline, count: int = 16) -> Tensor:
    """Starts `(P, S, d)` for sparse forms, whose minimisers sit on few entries that random starts miss.

    They are the best points on the single entries that reach lowest, and the rounded unfolding vector.
    """
    i, j, k, l = form.indices.unbind(1)
    x_share = torch.where(i == k, 1, 0.5)
    y_share = torch.where(j == l, 1, 0.5)
    diagonal = (i == k) & (j == l)
    reach = torch.where(diagonal, form.values, -form.values.abs() * x_share * y_share)
    chosen = reach.topk(min(count, reach.shape[1]), 1, largest=False).indices
    i, j, k, l = (index.gather(1, chosen)[..., None] for index in (i, j, k, l))
    flip = torch.where(form.values.gather(1, chosen) > 0, -1, 1)[..., None].to(form.dtype)
    point = form.values.new_zeros(*chosen.shape, form.m + form.n)
    point.scatter_(2, k, flip).scatter_(2, form.m + l, torch.where(i == k, flip, 1))
    point.scatter_(2, i, 1).scatter_(2, form.m + j, 1)
    if form.m * form.n <= _LANCZOS_LIMIT and not deadline.passed():
        rounded = svd_rounding(form, sparse_lowest(form, deadline.fraction_of_time(0.5))[1][:, None].to(form.dtype))
        point = torch.cat([point, torch.cat(rounded, -1)[:, None]], 1)
    return Spheres((form.m, form.n), point).normalize(point)
