"""Penalties and constraints with a closed-form proximal map, for `torchbiq.optim.PAM`."""

import math
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchbiq._checks import require_count

__all__ = ["L1", "Box", "Prox", "TopK"]


@runtime_checkable
class Prox(Protocol):
    """A term h of the loss that need not be smooth. Any object with these two methods is one."""

    def value(self, x: Tensor) -> Tensor:
        """h of a whole parameter, infinite where a constraint fails. PAM sums the axes after the batch's."""

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The y at which `h(y) + ‖y - x‖² / (2 step)` is least. `step` has a number for each row, and broadcasts."""


def _numbers(given: float | Tensor, name: str) -> Tensor:
    try:
        is_real = not torch.as_tensor(given, device="cpu").is_complex()
    except (TypeError, RuntimeError):
        is_real = False
    if not is_real:
        raise TypeError(f"{name} must be a real number or tensor, not {given!r}.")
    if isinstance(given, Tensor):
        return given.detach()
    return torch.as_tensor(given, dtype=torch.float64, device="cpu")


def _beside(x: Tensor, numbers: Tensor, name: str) -> Tensor:
    """`numbers`, in the precision and on the device of `x`."""
    sizes = zip(reversed(numbers.shape), reversed(x.shape), strict=False)
    if numbers.ndim > x.ndim or any(own not in (1, size) for own, size in sizes):
        raise ValueError(f"{name} has shape {tuple(numbers.shape)}, which does not broadcast to {tuple(x.shape)}.")
    return numbers.to(x.real)


def _indicator(is_outside: Tensor, x: Tensor) -> Tensor:
    return torch.zeros_like(is_outside, dtype=x.real.dtype).masked_fill(is_outside, math.inf)


def _shown(numbers: Tensor) -> str:
    return f"{numbers.item():g}" if numbers.ndim == 0 else f"<tensor {tuple(numbers.shape)}>"


class L1:
    """The penalty `Σ weight |x|`, which makes entries exactly 0. `value` sums along the last axis.

    Args:
        weight: a number, or a tensor that broadcasts to the parameter.

    Example:
        >>> tb.prox.L1(0.5).prox(torch.tensor([2.0, 0.3, -1.0]), step=1.0)
        tensor([ 1.5000,  0.0000, -0.5000])
    """

    def __init__(self, weight: float | Tensor) -> None:
        self.weight = _numbers(weight, "weight")
        if not ((self.weight >= 0) & self.weight.isfinite()).all():
            raise ValueError(f"weight must be finite and >= 0, not {weight}.")

    def value(self, x: Tensor) -> Tensor:
        """The penalty of each vector."""
        return (_beside(x, self.weight, "L1's weight") * x.abs()).sum(-1)

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        """Each modulus, less `step * weight`, or 0."""
        threshold = step * _beside(x, self.weight, "L1's weight")
        if x.is_complex():
            return x.sgn() * (x.abs() - threshold).clamp_min(0)
        return x - x.clamp(-threshold, threshold)

    def __repr__(self) -> str:
        return f"L1({_shown(self.weight)})"


class Box:
    """The constraint `low <= x <= high`, for each entry.

    Args:
        low, high: numbers, or tensors that broadcast to the parameter. None is no bound.

    Example:
        >>> tb.prox.Box(0, None).prox(torch.tensor([2.0, -1.0]), step=1.0)
        tensor([2., 0.])
    """

    def __init__(self, low: float | Tensor | None = None, high: float | Tensor | None = None) -> None:
        self.low = _numbers(-math.inf if low is None else low, "low")
        self.high = _numbers(math.inf if high is None else high, "high")
        if not (self.low.cpu() <= self.high.cpu()).all():
            raise ValueError(f"A Box needs low <= high, not {low} and {high}.")

    def value(self, x: Tensor) -> Tensor:
        """0 for each vector that is within the bounds, and infinity for the others."""
        return _indicator((self.prox(x, 0) != x).any(-1), x)

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        """The nearest point within the bounds."""
        if x.is_complex():
            raise TypeError("A Box bounds real numbers, and this parameter is complex.")
        return x.clamp(_beside(x, self.low, "Box's low"), _beside(x, self.high, "Box's high"))

    def __repr__(self) -> str:
        return f"Box({_shown(self.low)}, {_shown(self.high)})"


class TopK:
    """The constraint that each vector along the last axis has at most `k` entries that are not 0.

    Args:
        k: at least 1.

    Example:
        >>> tb.prox.TopK(2).prox(torch.tensor([2.0, 0.3, -1.0]), step=1.0)
        tensor([ 2.,  0., -1.])
    """

    def __init__(self, k: int) -> None:
        self.k = require_count(k, "k")

    def value(self, x: Tensor) -> Tensor:
        """0 for each vector that is sparse enough, and infinity for the others."""
        return _indicator((x != 0).sum(-1) > self.k, x)

    def prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        """The `k` entries of largest modulus, among zeros. Of equal ones, the first are kept."""
        order = x.abs().argsort(dim=-1, descending=True, stable=True)
        return x.scatter(-1, order[..., self.k :], 0)

    def __repr__(self) -> str:
        return f"TopK({self.k})"
