"""Starting points: the random ones a seed gives, or the caller's own."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import largest_entry, require_count
from torchbiq._memory import require_memory
from torchbiq._random import generator, normal
from torchbiq.eigen.options import Retain, SearchOptions
from torchbiq.eigen.small import newton
from torchbiq.forms import Form
from torchbiq.forms.diagonal import DiagonalEntry
from torchbiq.geometry import norm

_STARTS_PER_DIMENSION = 8
_FEWEST_STARTS = 16  # they fill a vector of the native kernels, so fewer save nothing
_MOST_STARTS = 512
_FLOPS_OF_A_STEP = 2**32  # of all starts together: about a tenth of a second

_REMEMBERED_SHAPES = 8  # whose random starts are kept, since drawing them is much of a small call
_REMEMBERED_NUMBERS = 2**15


def default_count(dimension: int, cost: int) -> int:
    """More starts for more dimensions, since local minima multiply, but fewer where each is very costly."""
    affordable = _FLOPS_OF_A_STEP // cost
    return max(_FEWEST_STARTS, min(_STARTS_PER_DIMENSION * dimension, _MOST_STARTS, affordable))


def require_room(count: int, sizes: Sequence[int]) -> None:
    """Every route refuses the same counts, whether or not it holds all the starts at once."""
    require_memory(32 * count * sum(sizes), f"Holding {count:,} starts", "Use fewer, over several seeds.")


def drawn_starts(
    sizes: Sequence[int], count: int, source: torch.Generator, like: Tensor, at_once: int
) -> Iterator[Tensor]:
    """That many random points, some at a time, `(1, S, d)`.

    Every problem gets the same ones, so its answer cannot depend on its place in a batch.
    """
    require_room(count, sizes)
    for done in range(0, count, at_once):
        blocks = normal((1, min(at_once, count - done), sum(sizes)), source, like).split(tuple(sizes), -1)
        yield torch.cat([block / norm(block) for block in blocks], -1)


def random_starts(sizes: Sequence[int], count: int, seed: int, like: Tensor) -> Tensor:
    """`(1, count, d)`."""
    return next(drawn_starts(sizes, count, generator(seed), like, max(count, 1)), like.new_empty(1, 0, sum(sizes)))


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


def checked_starts(starts: Any, form: Form) -> Tensor | int | None:
    if isinstance(starts, tuple | list) and len(starts) == 2:
        return given_starts(starts, (form.m, form.n), form.exemplar)
    if starts is None:
        return None
    return require_count(starts, "starts, unless it is (x0, y0),")


def has_grid(form: Form, request: SearchOptions) -> bool:
    """Whether a grid of directions can stand in for the starts."""
    return {form.m, form.n} <= set(newton.SIZES) and request.starts is None and request.keep == Retain.WINNER


def start_count(form: Form, request: SearchOptions) -> int:
    if isinstance(request.starts, Tensor):
        return request.starts.shape[1]
    return request.starts or int(min(default_count(form.m + form.n, form.cost), request.most_starts))


@functools.lru_cache(_REMEMBERED_SHAPES)
def _remembered_starts(sizes: tuple[int, int], count: int, seed: int, device: torch.device) -> Tensor:
    return random_starts(sizes, count, seed, torch.empty(0, dtype=torch.float64, device=device))


def shared_starts(form: Form, count: int, request: SearchOptions) -> Tensor:
    """`random_starts` for each problem of a flat batch, `(P, count, d)`."""
    draw = _remembered_starts if count * (form.m + form.n) <= _REMEMBERED_NUMBERS else _remembered_starts.__wrapped__
    return draw((form.m, form.n), count, request.seed, form.device).expand(form.batch_shape[0], -1, -1)


def usual_starts(form: Form, request: SearchOptions, diagonal: DiagonalEntry | None) -> Tensor:
    """The caller's starts or random ones, then the `diagonal` entry, and by default those that the form suggests."""
    if isinstance(request.starts, Tensor):
        start = request.starts
    else:
        start = shared_starts(form, start_count(form, request), request)
    parts = [start]
    if diagonal is not None:
        parts.append(diagonal.point(form.m, form.n))
    suggested = form.suggested_starts(request.sign, request.deadline) if request.starts is None else None
    if suggested is not None:
        parts.append(suggested)
    return torch.cat(parts, 1) if len(parts) > 1 else start
