"""The covariance of samples that arrive in batches."""

from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._arrays import ArrayLike, real_tensor
from torchbiq._checks import NonFiniteError, require_choice, require_count, require_nonnegative
from torchbiq._memory import require_memory
from torchbiq._ranks import Group, ProcessGroup
from torchbiq._torch_compat import active_ddp_module, is_in_backward
from torchbiq.forms import FactoredForm
from torchbiq.forms.overflow import Overflow
from torchbiq.forms.streaming import Moments, Window

_BYTES_A_NUMBER = 32  # of a stream: float64, in its state, the one before, the batch's and the result


class _FutureZeros(Tensor):
    """A buffer on the meta device that becomes zeros when it is given memory.

    `to_empty`, and Hugging Face's loader where a checkpoint lacks the buffer, would leave whatever that memory held.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.empty_like:
            return torch.zeros_like(args[0].as_subclass(Tensor), **(kwargs or {}))
        return super().__torch_function__(func, types, args, kwargs)  # type: ignore[no-untyped-call]

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()


def _zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device | str | None) -> Tensor:
    zeros = torch.zeros(shape, dtype=dtype, device=device)
    if zeros.device == torch.device("meta"):
        return zeros.as_subclass(_FutureZeros)
    return zeros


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
        self.register_buffer("count", _zeros((), torch.long, device))
        for name, shape in shapes.items():
            self.register_buffer(name, _zeros(shape, torch.float64, device))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Follow the model to another device, but not to a lower precision."""
        for name, buffer in self.named_buffers():
            moved = fn(buffer)
            setattr(self, name, moved if moved.dtype == buffer.dtype else buffer.to(moved.device))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A checkpoint from before this module was added loads as long as the module has seen no samples."""
        own = {prefix + name: buffer for name, buffer in self.named_buffers()}
        if own.keys().isdisjoint(state_dict) and not self.count.is_meta and self.count == 0:
            state_dict.update(own)
        super()._load_from_state_dict(state_dict, prefix, *args)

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
        try:
            with torch.no_grad():
                self._take_in(samples)
        except NonFiniteError:
            if not Overflow(samples).is_expected:
                raise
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

        In training mode the new samples are also taken in, unless they have overflowed on any rank.
        """
        try:
            return self._covariance_with(samples)
        except NonFiniteError:
            overflow = Overflow(samples)
            if not (isinstance(samples, Tensor) and overflow.is_expected):
                raise
            return self._not_a_number(samples, overflow)

    def _not_a_number(self, samples: Tensor, overflow: Overflow) -> Tensor | FactoredForm:
        """The result of a step that overflowed. It says so in turn, by its precision or as a form."""
        overflow.set_aside(samples.sum() * torch.nan, 0)
        zeros = self.count.new_zeros(self._sample_shape, dtype=torch.float64)
        if self.window is not None:
            return overflow.marked_form(FactoredForm(zeros[None]))
        dtype = torch.float16 if samples.dtype == torch.float16 else torch.float64
        return overflow.marked(zeros.to(dtype).expand(self._sample_shape * 2))

    def _covariance_with(self, samples: ArrayLike | None) -> Tensor | FactoredForm:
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
