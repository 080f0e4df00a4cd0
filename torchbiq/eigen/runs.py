"""What passes between the steps of a search: the conditioned problems, and the runs on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._display import Result, brief, span
from torchbiq.eigen.options import SearchOptions
from torchbiq.forms.floating_point import divisor
from torchbiq.forms.kernel import Kernel
from torchbiq.forms.overflow import Overflow
from torchbiq.geometry import canonical_sign
from torchbiq.optim.loop import Status
from torchbiq.optim.state import State

_FLOAT32_TIE = 2e-6  # of a value, or of the entries: screening cannot rank runs that are closer
_TIE_ROUNDINGS = 32  # runs that reach one minimum differ by this much


def with_canonical_signs(point: Tensor, sizes: tuple[int, int]) -> Sequence[Tensor]:
    if sizes[0] == sizes[1]:  # both at once, in half the operations
        return [block.clone() for block in canonical_sign(point.unflatten(-1, (2, sizes[0]))).unbind(-2)]
    return [canonical_sign(block) for block in point.split(sizes, -1)]


class Eigenpair(Result):
    """What the results of the searches share."""

    value: Tensor
    status: Tensor

    def _marked(self, overflow: Overflow, start_axes: int = 0) -> Self:
        """With NaN, and the status NON_FINITE, for each problem that overflowed."""
        if not overflow.marks:
            return self
        pair: Any = self
        value = overflow.marked(pair.value, start_axes)
        is_bad = value.isnan()
        changes = {
            "value": value,
            "residual": pair.residual.masked_fill(is_bad, torch.nan),
            "converged": pair.converged & ~is_bad,
            "status": pair.status.masked_fill(is_bad, int(Status.NON_FINITE)),
        }
        for name in ("x", "y"):
            if hasattr(pair, name):
                changes[name] = overflow.marked(getattr(pair, name), start_axes + 1)
        if getattr(pair, "starts", None) is not None:
            changes["starts"] = pair.starts._marked(overflow, start_axes=1)
        return replace(pair, **changes)

    def _of_one(self) -> list[str]:
        fields = self._fields()
        del fields["status"], fields["converged"]
        return [Status(int(self.status)).name, *(f"{name}={brief(item)}" for name, item in fields.items())]

    def _of_many(self) -> list[str]:
        return [*Status.counts(self.status), span("value", self.value)]


@dataclass(frozen=True)
class Problems:
    """A flat batch to minimise, and when a run on it has converged.

    Attributes:
        tolerance: the residual to reach, in the kernel's unit, `(P, 1, 1)`.
        rtol: if not None, the residual must also be within this fraction of the value, as far as rounding allows.
    """

    kernel: Kernel
    tolerance: Tensor
    rtol: float | None = None

    @classmethod
    def conditioned(cls, kernel: Kernel, scale: Tensor, request: SearchOptions, dtype: torch.dtype) -> Self:
        """The problems of a float64 kernel, whose tensors have this `scale` and were given in `dtype`."""
        tol, rtol = request.accuracy(sum(kernel.sizes), dtype)
        if request.sign < 0:
            kernel = -kernel
        tolerance = tol * (divisor(scale) / kernel.unit)
        return cls(kernel, tolerance[:, None, None], rtol)

    def select(self, rows: Tensor | slice) -> Self:
        return replace(self, kernel=self.kernel.select(rows), tolerance=self.tolerance[rows])

    def relative_size(self, loss: Tensor) -> Tensor:
        """The size of the caller's value at each `loss`, `(P, ...)`, in the kernel's unit."""
        return self.kernel.eigenvalue(loss).abs() / self.kernel.unit.view(-1, *[1] * (loss.ndim - 1))


@dataclass(frozen=True)
class Runs:
    """Where `S` runs on each of `P` problems ended: `point` is `(P, S, d)`, and the other tensors `(P, S)`.

    `trace` has the value and the residual after each iteration, `(P, S, steps + 1, 2)`.
    """

    point: Tensor
    value: Tensor
    residual: Tensor
    status: Tensor
    iterations: Tensor
    trace: Tensor | None = field(default=None, repr=False)

    @classmethod
    def of(cls, outcome: State, trace: list[Tensor] | None = None) -> Self:
        return cls(
            point=outcome["point"],
            value=outcome["value"][..., 0],
            residual=outcome["residual"][..., 0],
            status=outcome["status"][..., 0],
            iterations=outcome["iterations"][..., 0],
            trace=torch.stack(trace, 2) if trace else None,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self], dim: int) -> Self:
        """Concatenate. Traces of different lengths are padded with their last entry."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(part._columns() for part in parts), strict=True)
        runs = cls(*(torch.cat(column, dim) for column in columns))
        traces = [part.trace for part in parts if part.trace is not None]
        if not traces:
            return runs
        steps = torch.arange(max(trace.shape[2] for trace in traces), device=traces[0].device)
        padded = [trace[:, :, steps.clamp(max=trace.shape[2] - 1)] for trace in traces]
        return replace(runs, trace=torch.cat(padded, dim))

    def _columns(self) -> tuple[Tensor, ...]:
        return self.point, self.value, self.residual, self.status, self.iterations

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """`function` of each tensor. The trace is left behind."""
        return type(self)(*map(function, self._columns()))

    def to(self, device: torch.device) -> Self:
        return self if device == self.value.device else self.map(lambda tensor: tensor.to(device))

    def take(self, index: Tensor) -> Self:
        """The runs at `index`, `(P, K)`."""
        wide = index[..., None].expand(-1, -1, self.point.shape[2])
        return self.map(lambda tensor: tensor.gather(1, index if tensor.ndim == 2 else wide))

    def rows(self, index: Tensor) -> Self:
        """The runs of some of the problems."""
        return self.map(lambda tensor: tensor[index])

    def lowest(self, count: int) -> Self:
        """The lowest runs, in order. The first start leads those that float32 cannot tell from it."""
        rank = self.value.clone()
        first = rank[:, 0]
        first.sub_(first.abs().clamp_min_(1), alpha=_FLOAT32_TIE)
        return self.take(rank.topk(min(count, rank.shape[1]), 1, largest=False).indices)

    def winner(self) -> Self:
        """Each problem's lowest run. Among values that tie to rounding, the first that converged."""
        if self.value.shape[1] == 1:
            return replace(self, trace=None)
        value = self.value.nan_to_num(torch.inf, torch.inf)
        noise = _TIE_ROUNDINGS * torch.finfo(value.dtype).eps * value.abs().clamp_min(1)
        tied = value <= value.amin(1, keepdim=True) + noise
        rank = torch.where(tied & (self.status == int(Status.CONVERGED)), -torch.inf, value)
        return self.take(rank.argmin(1, keepdim=True))

    def stopped(self) -> Self:
        """These runs, marked as those of a search that ran out of iterations or time."""
        return replace(self, status=torch.full_like(self.status, Status.MAX_ITER))

    def with_rows(self, rows: Tensor, other: Self) -> Self:
        """These runs, with those of the problems `rows` replaced."""
        return type(self)(*(a.index_copy(0, rows, b) for a, b in zip(self._columns(), other._columns(), strict=True)))

    def in_original_units(self, kernel: Kernel, sign: int) -> Self:
        """With the values and residuals of the caller's tensor. `sign` is -1 if it was negated."""
        unit = kernel.unit[:, None]
        trace = self.trace
        if trace is not None:
            values = sign * kernel.eigenvalue(trace[..., 0])
            residuals = unit[..., None] * trace[..., 1]
            trace = torch.stack([values, residuals], -1)
        value = sign * kernel.eigenvalue(self.value) + 0.0  # + 0.0 clears -0.0
        return replace(self, value=value, residual=unit * self.residual, trace=trace)

    def diagnostics(self, shape: Sequence[int], dtype: torch.dtype) -> dict[str, Any]:
        """The fields of a result that say how its search ended."""
        overflows = self.value.to(dtype).isinf()
        status = self.status.masked_fill(overflows, Status.NON_FINITE).reshape(shape)
        return {
            "residual": self.residual.reshape(shape).to(dtype),
            "converged": status == int(Status.CONVERGED),
            "status": status,
            "iterations": self.iterations.reshape(shape),
        }


@dataclass(frozen=True)
class SearchResult:
    """The winning run of each problem, and the runs of all starts if they were asked for."""

    winner: Runs
    every: Runs | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        winner = Runs.joined([part.winner for part in parts], 0)
        every = [part.every for part in parts if part.every is not None]
        return cls(winner, Runs.joined(every, 0) if every else None)

    def rows(self, index: Tensor) -> Self:
        return type(self)(self.winner.rows(index), self.every and self.every.rows(index))

    def to(self, device: torch.device) -> Self:
        return type(self)(self.winner.to(device), self.every and self.every.to(device))

    def in_original_units(self, kernel: Kernel, sign: int) -> Self:
        every = self.every and self.every.in_original_units(kernel, sign)
        return type(self)(self.winner.in_original_units(kernel, sign), every)

    def released(self) -> Self:
        """Copies that autograd may use of tensors made under inference mode, where operations dispatch faster."""
        every = self.every and replace(self.every.map(Tensor.clone), trace=self.every.trace)
        return type(self)(self.winner.map(Tensor.clone), every)
