"""Modules for training through an M-eigenvalue."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._checks import (
    ArrayLike,
    real_tensor,
    require_choice,
    require_count,
    require_finite,
    require_memory,
    require_nonnegative,
)
from torchbiq._ranks import Group, ProcessGroup
from torchbiq._runtime import is_traced, isolated, require_untraced
from torchbiq.eigen import small
from torchbiq.eigen.biquadratic import MEigenpair, eigenpair, m_eig, search
from torchbiq.eigen.records import SIGNS, Found, Keep, Request, Runs
from torchbiq.eigen.starts import random_starts
from torchbiq.forms import Form, FormLike, as_form
from torchbiq.forms.samples import centre

__all__ = ["DefinitenessPenalty", "MEigenvalue", "StreamingCovariance"]

_Moments = tuple[Tensor, Tensor, Tensor]  # a count, a mean and a scatter
_STATE_FORMAT = 1
_RIVALS = 11  # with the last answer and the default of fresh points, sixteen starts
_SAME_BASIN = 0.8  # the overlap above which two points count as one


def _overlaps(first: Tensor, second: Tensor, sizes: tuple[int, int]) -> Tensor:
    """`|x·x'| |y·y'|` for all pairs of points `(P, a, d)` and `(P, b, d)`."""
    (x, y), (other_x, other_y) = first.split(sizes, -1), second.split(sizes, -1)
    return ((x @ other_x.mT) * (y @ other_y.mT)).abs()


def _rivals(searches: list[Found], sizes: tuple[int, int], sign: int) -> Tensor:
    """The lowest points `(P, K, d)` of some searches that lie in basins of their own, after the very lowest.

    Training that raises one minimum soon ties it with others, and any of those may be the next to lead.
    """
    runs = Runs.joined([runs for found in searches for runs in (found.winner, found.every) if runs is not None], 1)
    order = (sign * runs.value).argsort(dim=1, stable=True)[:, :128]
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
    """

    rivals: Tensor | None = None  # (..., K, m + n)

    def __init__(self, which: str = "smallest", fresh: int = 4, seed: int = 0) -> None:
        super().__init__()
        require_choice(which, SIGNS, "which")
        self.which, self.fresh, self.seed = which, require_count(fresh, "fresh", least=0), seed
        self.reset()

    def reset(self) -> None:
        """Forget the last answer."""
        self.x: Tensor | None = None
        self.y: Tensor | None = None
        self.rivals, self.calls = None, 0

    def _remembered(self, form: Form) -> Tensor | None:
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
        sizes, sign = (form.m, form.n), SIGNS[self.which]
        request = Request.checked(self.which, "auto", None, None, self.seed + self.calls)
        if set(sizes) <= set(small.SIZES):
            return search(form, request).winner, None
        request, known = replace(request, keep=Keep.SCOUTS), self._remembered(form)
        if known is None:
            found = search(form, request)
            return found.winner, _rivals([found], sizes, sign)
        fresh = random_starts(sizes, self.fresh, request.seed, known).expand(len(known), -1, -1)
        warm = search(form, replace(request, starts=torch.cat([known, fresh], 1), warm=True))
        winner, rivals = warm.winner, _rivals([warm], sizes, sign)
        jumped = (_overlaps(winner.point, known[:, :1], sizes).flatten() <= _SAME_BASIN).nonzero()[:, 0]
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
        transformed = torch.compiler.is_exporting() or torch._C._are_functorch_transforms_active()
        if self.training and not transformed:
            self.x, self.y = pair.x.detach(), pair.y.detach()
        return pair

    @isolated
    def _from_last_answer(self, A: FormLike) -> MEigenpair:
        form = as_form(A)
        require_untraced(form.tensors, "A sparse or factored form")
        winner, rivals = self._search(form.detach())
        pair = eigenpair(form, winner)
        if self.training:
            self.x, self.y, self.calls = pair.x.detach().clone(), pair.y.detach().clone(), self.calls + 1
            self.rivals = None if rivals is None else rivals.reshape(form.batch_shape + rivals.shape[1:]).to(form.dtype)
        return pair

    def forward(self, A: FormLike) -> Tensor:
        return self.eigenpair(A).value

    def get_extra_state(self) -> dict[str, Any]:
        return {"format": _STATE_FORMAT, "x": self.x, "y": self.y, "rivals": self.rivals, "calls": self.calls}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state.get("format") != _STATE_FORMAT:
            raise ValueError(f"Cannot read MEigenvalue state of format {state.get('format')!r}.")
        self.x, self.y, self.rivals, self.calls = state["x"], state["y"], state.get("rivals"), state["calls"]

    def extra_repr(self) -> str:
        return f"which={self.which!r}, fresh={self.fresh}"


class DefinitenessPenalty(torch.nn.Module):
    """`relu(margin - smallest M-eigenvalue)` of tensors `(..., m, n, m, n)`. A penalty of 0 is no proof.

    Args:
        margin: the least value that goes unpunished, in the tensor's unit.
        reduction: "mean" or "sum" over the batch, or "none" for `(...)`.
        fresh, seed: as for `MEigenvalue`.
    """

    def __init__(self, margin: float = 0.0, reduction: str = "mean", fresh: int = 4, seed: int = 0) -> None:
        super().__init__()
        require_choice(reduction, ("mean", "sum", "none"), "reduction")
        self.margin, self.reduction = require_nonnegative(margin, "margin"), reduction
        self.smallest = MEigenvalue("smallest", fresh, seed)

    def forward(self, A: FormLike) -> Tensor:
        shortfall = torch.relu(self.margin - self.smallest(A))
        if self.reduction == "none":
            return shortfall
        return shortfall.sum() / (max(shortfall.numel(), 1) if self.reduction == "mean" else 1)

    def extra_repr(self) -> str:
        return f"margin={self.margin}, reduction={self.reduction!r}"


def _joined(first: _Moments, second: _Moments) -> _Moments:
    total, gap = first[0] + second[0], second[1] - first[1]
    share = second[0] / total.clamp_min(1).double()
    return total, first[1] + share * gap, first[2] + second[2] + first[0] * share * gap[:, :, None, None] * gap


class StreamingCovariance(torch.nn.Module):
    """The covariance tensor of `m × n` samples that arrive in batches, kept in float64.

    Batches are centred one by one and merged by Chan, Golub and LeVeque's formula, so a large mean costs no
    accuracy. The buffers are `count`, `mean`, `(m, n)`, and `scatter`, `(m, n, m, n)`.

    Args:
        correction: the sum is divided by `count - correction`.
        group: ranks whose samples are all taken in, as under DDP. Each must then make every call, if need be with no
            samples. Gradients are summed over them, so that DDP's mean is that of the mean loss.
    """

    _group = Group()
    _before: _Moments | None = None  # the state before the last call, for checkpointing

    count: Tensor
    mean: Tensor
    scatter: Tensor

    def __init__(
        self,
        m: int,
        n: int,
        correction: float = 0,
        device: torch.device | str | None = None,
        *,
        group: ProcessGroup = None,
    ) -> None:
        super().__init__()
        self._group = Group(group)
        size = require_count(m, "m") * require_count(n, "n")
        require_memory(
            32 * size**2, f"A streaming covariance at ({m}, {n})", "covariance(samples) needs no such array."
        )
        self.correction = require_nonnegative(correction, "correction")
        self.register_buffer("count", torch.zeros((), dtype=torch.long, device=device))
        self.register_buffer("mean", torch.zeros(m, n, dtype=torch.float64, device=device))
        self.register_buffer("scatter", torch.zeros(m, n, m, n, dtype=torch.float64, device=device))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Follow the model to another device, but not to a lower precision."""
        for name, buffer in self.named_buffers():
            moved = fn(buffer)
            setattr(self, name, moved if moved.dtype == buffer.dtype else buffer.to(moved.device))
        return self

    @property
    def _moments(self) -> _Moments:
        return self.count, self.mean, self.scatter

    def _of(self, samples: ArrayLike) -> _Moments:
        """The moments of these samples, and of the other ranks'."""
        tensor = real_tensor(samples, "samples").to(self.mean)
        if tensor.ndim != 3 or tensor.shape[1:] != self.mean.shape:
            raise ValueError(
                f"samples must have shape (T, {', '.join(map(str, self.mean.shape))}), not {tuple(tensor.shape)}."
            )
        count = self._group.sum(self.count.new_tensor(len(tensor)))
        if self._group or len(tensor) == 0:
            mean = self._group.sum(tensor.sum(0)) / count.clamp_min(1)
            require_finite(mean, 2, "samples")  # on every rank, if on one
            centred = tensor - mean
        else:
            centred, mean = centre(tensor)
        return count, mean, self._group.sum(torch.einsum("tij,tkl->ijkl", centred, centred))

    def _keep(self, moments: _Moments) -> Self:
        with torch.inference_mode(False):  # a tensor made under it could never be loaded into
            self.count, self.mean, self.scatter = (t.clone() if t.is_inference() else t.detach() for t in moments)
        self._before = None
        return self

    def _require_own_buffers(self) -> None:
        wrapper = torch.nn.parallel.DistributedDataParallel._get_active_ddp_module()
        if wrapper is None or self._group or wrapper.process_group.size() == 1:
            return
        if wrapper.broadcast_buffers and any(buffer is self.count for buffer in wrapper.module.buffers()):
            raise ValueError(
                "DistributedDataParallel would overwrite this rank's StreamingCovariance with rank 0's. Pass it "
                "group=dist.group.WORLD to take in every rank's samples, or give DDP broadcast_buffers=False."
            )

    def _taken_in(self, samples: ArrayLike) -> _Moments:
        """The moments with these samples, which count once even if a checkpoint computes the call again."""
        before, batch = self._before, self._of(samples)
        if torch._C._current_graph_task_id() == -1:  # no backward pass is running
            self._require_own_buffers()
            before = self._moments
            self._keep(joined := _joined(before, batch))._before = before
            return joined
        self._before, moments = None, None if before is None else _joined(before, batch)
        if moments is None or moments[0] != self.count or not torch.allclose(moments[2], self.scatter):
            raise RuntimeError(
                "Under activation checkpointing StreamingCovariance can repeat only its last call, and only once. "
                "Run backward after each call, or call it outside the checkpoint."
            )
        return moments

    def update(self, samples: ArrayLike) -> Self:
        """Take in `samples`, `(T, m, n)`."""
        with torch.no_grad():
            self._taken_in(samples)
        return self

    def merge(self, other: "StreamingCovariance") -> Self:
        """Take in everything that `other` has seen."""
        if other.mean.shape != self.mean.shape:
            raise ValueError(f"Cannot merge samples of shape {tuple(other.mean.shape)} into {tuple(self.mean.shape)}.")
        count, mean, scatter = (tensor.to(self.mean.device) for tensor in other._moments)
        return self._keep(_joined(self._moments, (count, mean, scatter)))

    def forward(self, samples: ArrayLike | None = None) -> Tensor:
        """The covariance `(m, n, m, n)` of all samples so far and of these, in which it is differentiable.

        In training mode the new samples are also taken in.
        """
        before = self._moments
        if samples is None:
            count, _, scatter = before
        else:
            count, _, scatter = self._taken_in(samples) if self.training else _joined(before, self._of(samples))
        if count <= self.correction:
            self._keep(before)
            raise ValueError(f"A covariance with correction={self.correction:g} needs more than {int(count)} samples.")
        return scatter / (count.double() - self.correction)
