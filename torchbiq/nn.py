"""Modules for training through an M-eigenvalue."""

from dataclasses import replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import require_choice, require_count, require_nonnegative
from torchbiq._choices import Which
from torchbiq._memory import require_memory
from torchbiq._precision import full_precision_eager
from torchbiq._ranks import Group, ProcessGroup
from torchbiq._torch_compat import active_ddp_module, is_in_backward, is_traced, is_transforming, require_untraced
from torchbiq.eigen.biquadratic import MEigenpair, eigenpair, m_eig, search
from torchbiq.eigen.options import SIGNS, Arguments, Retain
from torchbiq.eigen.runs import Runs, SearchResult
from torchbiq.eigen.small import newton
from torchbiq.eigen.starts import random_starts
from torchbiq.forms import FactoredForm, Form, FormLike, as_form
from torchbiq.forms.streaming import Moments, Window

__all__ = ["DefinitenessPenalty", "MEigenvalue", "StreamingCovariance"]

_STATE_FORMAT = 1
_BYTES_A_NUMBER = 32  # of a stream: float64, in its state, the one before, the batch's and the result
_RIVALS = 11  # with the last answer and the default of fresh points, sixteen starts
_SAME_BASIN = 0.8  # the overlap above which two points count as one
_MOST_COMPARED = 128  # of the lowest runs, since all pairs of them are


def _overlaps(first: Tensor, second: Tensor, sizes: tuple[int, int]) -> Tensor:
    """`|x·x'| |y·y'|` for all pairs of points `(P, a, d)` and `(P, b, d)`."""
    x, y = first.split(sizes, -1)
    other_x, other_y = second.split(sizes, -1)
    return ((x @ other_x.mT) * (y @ other_y.mT)).abs()


def _rivals(searches: list[SearchResult], sizes: tuple[int, int], sign: int) -> Tensor:
    """The lowest points `(P, K, d)` of some searches that lie in basins of their own, after the very lowest.

    Training that raises one minimum soon ties it with others, and any of those may be the next to lead.
    """
    parts = [runs for found in searches for runs in (found.winner, found.every) if runs is not None]
    runs = Runs.joined(parts, 1)
    order = (sign * runs.value).argsort(dim=1, stable=True)[:, :_MOST_COMPARED]
    points = runs.take(order).point.float()
    repeated = (_overlaps(points, points, sizes) > _SAME_BASIN).tril(-1).any(2)
    places = torch.arange(1, _RIVALS + 1, device=points.device) % points.shape[1]
    return points.take_along_dim(repeated.argsort(dim=1, stable=True)[:, places, None], 1)


class MEigenvalue(torch.nn.Module):
    """The extreme M-eigenvalue, `(...)`, of tensors `(..., m, n, m, n)` that change a little at each call.

    A call starts from the last answer, from the next lowest local minima met so far, and from a few fresh points.
    It searches in full when there is no last answer of this shape, when the answer jumps, and for sizes up to
    3 × 3, where that is faster. The last answer, `x` and `y`, and its `rivals` are part of the `state_dict`; in
    eval mode they are used but not replaced. Under torch's transforms a dense tensor is searched in full.

    Args:
        which: "smallest" or "largest".
        fresh: new random starts at each call.
        seed: of those starts.

    Example:
        >>> A = tb.gallery.ling_5_2().requires_grad_()
        >>> smallest = tb.nn.MEigenvalue()(A)
        >>> smallest.backward()
        >>> round(smallest.item(), 6), A.grad.shape
        (-0.25, torch.Size([6, 6, 6, 6]))
    """

    rivals: Tensor | None = None  # (..., K, m + n)

    def __init__(self, which: Which = "smallest", fresh: int = 4, seed: int = 0) -> None:
        super().__init__()
        require_choice(which, SIGNS, "which")
        self.which = which
        self.fresh = require_count(fresh, "fresh", least=0)
        self.seed = seed
        self.reset()

    def reset(self) -> None:
        """Forget the last answer."""
        self.x: Tensor | None = None
        self.y: Tensor | None = None
        self.rivals = None
        self.calls = 0

    def _last_points(self, form: Form) -> Tensor | None:
        """The last answer and its rivals, `(P, 1 + K, m + n)`, if they fit the form."""
        batch = form.batch_shape
        if self.x is None or self.y is None or (self.x.shape, self.y.shape) != ((*batch, form.m), (*batch, form.n)):
            return None
        points = torch.cat([self.x, self.y], -1)[..., None, :]
        if self.rivals is not None and self.rivals.shape == (*batch, _RIVALS, form.m + form.n):
            points = torch.cat([points, self.rivals.to(points)], -2)
        return points.to(form.device, torch.float64).reshape(batch.numel(), *points.shape[-2:])

    def _search(self, form: Form) -> tuple[Runs, Tensor | None]:
        """The winning run of each tensor, and its rivals."""
        sizes = (form.m, form.n)
        sign = SIGNS[self.which]
        request = Arguments(self.which, seed=self.seed + self.calls).checked()
        if set(sizes) <= set(newton.SIZES):
            return search(form, request).winner, None
        request = replace(request, keep=Retain.SCREENED)
        known = self._last_points(form)
        if known is None:
            found = search(form, request)
            return found.winner, _rivals([found], sizes, sign)

        fresh = random_starts(sizes, self.fresh, request.seed, known).expand(len(known), -1, -1)
        warm = search(form, replace(request, starts=torch.cat([known, fresh], 1), warm=True))
        winner = warm.winner
        rivals = _rivals([warm], sizes, sign)

        # An answer that has left its basin may have left those of the rivals too, so it is searched in full.
        overlap = _overlaps(winner.point, known[:, :1], sizes).flatten()
        jumped = (overlap <= _SAME_BASIN).nonzero()[:, 0]
        if len(jumped) == 0:
            return winner, rivals
        both = [warm.rows(jumped), search(form.flatten().select(jumped), request)]
        pair = Runs.joined([found.winner for found in both], 1)
        winner = winner.with_rows(jumped, pair.take((sign * pair.value).argmin(1, keepdim=True)))
        return winner, rivals.index_copy(0, jumped, _rivals(both, sizes, sign))

    def eigenpair(self, A: FormLike) -> MEigenpair:
        """Like calling the module, but with the vectors and the status too."""
        if not (is_traced() and isinstance(A, Tensor) and A.layout == torch.strided):
            return self._from_last_answer(A)
        pair = m_eig(A, self.which, seed=self.seed)
        transformed = torch.compiler.is_exporting() or is_transforming()
        if self.training and not transformed:
            self.x = pair.x.detach()
            self.y = pair.y.detach()
        return pair

    @full_precision_eager
    def _from_last_answer(self, A: FormLike) -> MEigenpair:
        form = as_form(A)
        require_untraced(form.tensors, "A sparse or factored form")
        winner, rivals = self._search(form.detach())
        pair = eigenpair(form, winner)
        if self.training:
            self.x = pair.x.detach().clone()
            self.y = pair.y.detach().clone()
            self.calls = self.calls + 1
            if rivals is not None:
                rivals = rivals.reshape(form.batch_shape + rivals.shape[1:]).to(form.dtype)
            self.rivals = rivals
        return pair

    def forward(self, A: FormLike) -> Tensor:
        return self.eigenpair(A).value

    def get_extra_state(self) -> dict[str, Any]:
        return {"format": _STATE_FORMAT, "x": self.x, "y": self.y, "rivals": self.rivals, "calls": self.calls}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state.get("format") != _STATE_FORMAT:
            raise ValueError(f"Cannot read MEigenvalue state of format {state.get('format')!r}.")
        self.x = state["x"]
        self.y = state["y"]
        self.rivals = state.get("rivals")
        self.calls = state["calls"]

    def extra_repr(self) -> str:
        return f"which={self.which!r}, fresh={self.fresh}"


class DefinitenessPenalty(torch.nn.Module):
    """`relu(margin - smallest M-eigenvalue)` of tensors `(..., m, n, m, n)`. A penalty of 0 is no proof.

    Args:
        margin: the least value that goes unpunished, in the tensor's unit.
        reduction: "mean" or "sum" over the batch, or "none" for `(...)`.
        fresh, seed: as for `MEigenvalue`.

    Example:
        >>> penalty = tb.nn.DefinitenessPenalty(margin=1.5)
        >>> round(penalty(tb.gallery.isotropic(mu=1.0)).item(), 6)
        0.5
    """

    def __init__(
        self, margin: float = 0.0, reduction: Literal["mean", "sum", "none"] = "mean", fresh: int = 4, seed: int = 0
    ) -> None:
        super().__init__()
        require_choice(reduction, ("mean", "sum", "none"), "reduction")
        self.margin = require_nonnegative(margin, "margin")
        self.reduction = reduction
        self.smallest = MEigenvalue("smallest", fresh, seed)

    def forward(self, A: FormLike) -> Tensor:
        shortfall = torch.relu(self.margin - self.smallest(A))
        if self.reduction == "none":
            return shortfall
        if self.reduction == "sum":
            return shortfall.sum()
        return shortfall.sum() / max(shortfall.numel(), 1)  # the mean of an empty batch is 0

    def extra_repr(self) -> str:
        return f"margin={self.margin}, reduction={self.reduction!r}"


def _checked_shrinkage(shrinkage: float | str | None, window: int | None) -> float | str | None:
    if shrinkage is None:
        return None
    if isinstance(shrinkage, str):
        require_choice(shrinkage, ("auto",), "shrinkage, unless it is a number,")
        if window is None:
            raise ValueError("shrinkage='auto' is estimated from the samples themselves, so it needs window=.")
        return shrinkage
    if require_nonnegative(shrinkage, "shrinkage") > 1:
        raise ValueError(f"shrinkage must lie in [0, 1], not {shrinkage}.")
    return float(shrinkage)


class StreamingCovariance(torch.nn.Module):
    """The covariance tensor of `m × n` samples that arrive in batches, kept in float64.

    Without a window it covers all samples and is a dense tensor. The buffers are then `count`, `mean`, `(m, n)`, and
    `scatter`, `(m, n, m, n)`. With a window it is a factored form, which needs no such array. The buffers are then
    `count`, of all samples so far, and `samples`, `(window, m, n)`.

    Args:
        m, n: the shape of one sample.
        correction: the sum is divided by the number of samples less this.
        device: of the buffers.
        group: ranks whose samples are all taken in, as under DDP. Each must then make every call, if need be with no
            samples. Gradients are summed over them, so that DDP's mean is that of the mean loss.
        window: how many of the last samples count. Within one call, those of a higher rank are the later.
        shrinkage: as for `covariance`. "auto" needs a window.

    Example:
        >>> stream = tb.nn.StreamingCovariance(3, 4, window=100)
        >>> for batch in torch.randn(5, 30, 3, 4):
        ...     A = stream(batch)
        >>> stream.count.item(), A.factors.shape
        (150, torch.Size([100, 3, 4]))
    """

    # Pickles name the attributes, and older ones lack these.
    _group = Group()
    _before: tuple[Tensor, ...] | None = None  # the buffers before the last call, for checkpointing
    window: int | None = None
    shrinkage: float | str | None = None

    count: Tensor
    mean: Tensor
    scatter: Tensor
    samples: Tensor

    def __init__(
        self,
        m: int,
        n: int,
        correction: float = 0,
        device: torch.device | str | None = None,
        *,
        group: ProcessGroup = None,
        window: int | None = None,
        shrinkage: float | str | None = None,
    ) -> None:
        super().__init__()
        self._group = Group(group)
        size = require_count(m, "m") * require_count(n, "n")
        self.correction = require_nonnegative(correction, "correction")
        self.window = None if window is None else require_count(window, "window")
        self.shrinkage = _checked_shrinkage(shrinkage, window)

        work = f"A streaming covariance at ({m}, {n})"
        if self.window is None:
            require_memory(_BYTES_A_NUMBER * size**2, work, "With window=, it keeps the last samples in its place.")
            shapes = {"mean": (m, n), "scatter": (m, n, m, n)}
        else:
            require_memory(_BYTES_A_NUMBER * self.window * size, work, "Use a shorter window.")
            if self.window <= self.correction:
                raise ValueError(f"correction={self.correction:g} needs a longer window than {self.window}.")
            shapes = {"samples": (self.window, m, n)}
        self.register_buffer("count", torch.zeros((), dtype=torch.long, device=device))
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64, device=device))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Follow the model to another device, but not to a lower precision."""
        for name, buffer in self.named_buffers():
            moved = fn(buffer)
            setattr(self, name, moved if moved.dtype == buffer.dtype else buffer.to(moved.device))
        return self

    @property
    def _state(self) -> Any:
        """The buffers, as `Moments` or as a `Window`."""
        if self.window is None:
            return Moments(self.count, self.mean, self.scatter)
        return Window(self.count, self.samples)

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return tuple(self.mean.shape if self.window is None else self.samples.shape[1:])

    def _record_of(self, samples: ArrayLike) -> Moments | Window:
        """The record of these samples, and of the other ranks'."""
        tensor = real_tensor(samples, "samples").to(self.count.device, torch.float64)
        if tensor.shape[1:] != self._sample_shape:
            m, n = self._sample_shape
            raise ValueError(f"samples must have shape (T, {m}, {n}), not {tuple(tensor.shape)}.")
        return self._state.of_batch(tensor, self._group)

    def _keep(self, state: Moments | Window) -> Self:
        with torch.inference_mode(False):  # a tensor made under it could never be loaded into
            for name, tensor in state._asdict().items():
                setattr(self, name, tensor.clone() if tensor.is_inference() else tensor.detach())
        self._before = None
        return self

    def _require_own_buffers(self) -> None:
        wrapper = active_ddp_module()
        if wrapper is None or self._group or wrapper.process_group.size() == 1:
            return
        if wrapper.broadcast_buffers and any(buffer is self.count for buffer in wrapper.module.buffers()):
            raise ValueError(
                "DistributedDataParallel would overwrite this rank's StreamingCovariance with rank 0's. Pass it "
                "group=dist.group.WORLD to take in every rank's samples, or give DDP broadcast_buffers=False."
            )

    def _take_in(self, samples: ArrayLike) -> Moments | Window:
        """The state with these samples, which count once even if a checkpoint computes the call again."""
        batch = self._record_of(samples)
        state = self._state
        if not is_in_backward():
            self._require_own_buffers()
            merged = state.merged(batch)
            self._keep(merged)
            self._before = tuple(state)
            return merged

        before = self._before
        self._before = None
        if before is not None:
            merged = state._make(before).merged(batch)
            if merged.count == state.count and torch.allclose(merged[-1], state[-1]):
                return merged
        raise RuntimeError(
            "Under activation checkpointing StreamingCovariance can repeat only its last call, and only once. "
            "Run backward after each call, or call it outside the checkpoint."
        )

    def update(self, samples: ArrayLike) -> Self:
        """Take in `samples`, `(T, m, n)`."""
        with torch.no_grad():
            self._take_in(samples)
        return self

    def merge(self, other: "StreamingCovariance") -> Self:
        """Take in everything that `other` has seen, as if it came later."""
        if other._sample_shape != self._sample_shape:
            raise ValueError(f"Cannot merge samples of shape {other._sample_shape} into {self._sample_shape}.")
        if other.window != self.window:
            raise ValueError(f"Cannot merge a stream with window={other.window} into one with window={self.window}.")
        later = other._state._make(tensor.to(self.count.device) for tensor in other._state)
        return self._keep(self._state.merged(later))

    def forward(self, samples: ArrayLike | None = None) -> Tensor | FactoredForm:
        """The covariance `(m, n, m, n)` of the samples so far and of these, in which it is differentiable.

        In training mode the new samples are also taken in.
        """
        before = self._state
        if samples is None:
            state = before
        elif self.training:
            state = self._take_in(samples)
        else:
            state = before.merged(self._record_of(samples))
        if state.held <= self.correction:
            self._keep(before)
            raise ValueError(f"A covariance with correction={self.correction:g} needs more than {state.held} samples.")
        return state.covariance(self.correction, self.shrinkage)
