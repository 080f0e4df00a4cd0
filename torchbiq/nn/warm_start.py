"""What `MEigenvalue` remembers between calls, and how that is stored.

Its shapes follow the input, so it cannot be buffers: loaders such as Hugging Face's check those against a model that
has seen no input. It is one flat tensor, which gives its own shapes. The tensor is int64 because loaders cast
floating-point tensors to the model's precision.
"""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

_FORMAT = 2
_DICT_FORMAT = 1
_DTYPES = {32: torch.float32, 64: torch.float64}


class _Header(NamedTuple):
    """The first numbers of a stored state. The batch's shape follows, and then the bits of the points in float64."""

    format: int
    calls: int
    bits: int
    m: int
    n: int
    rivals: int
    batch_axes: int


class WarmStart(NamedTuple):
    """The last answer, `(..., m)` and `(..., n)`, its rivals, `(..., K, m + n)`, and the number of calls so far."""

    x: Tensor | None = None
    y: Tensor | None = None
    rivals: Tensor | None = None
    calls: int = 0

    def points(self) -> Tensor | None:
        """The answer and then its rivals, `(..., 1 + K, m + n)`."""
        if self.x is None or self.y is None:
            return None
        answer = torch.cat([self.x, self.y], -1)[..., None, :]
        if self.rivals is None or (self.rivals.shape[:-2], self.rivals.shape[-1]) != (
            self.x.shape[:-1],
            answer.shape[-1],
        ):
            return answer
        return torch.cat([answer, self.rivals.to(answer)], -2)

    def starts(self) -> list[Tensor]:
        """The x and the y of those points; or nothing."""
        points = self.points()
        if points is None or self.x is None:
            return []
        return list(points.tensor_split([self.x.shape[-1]], -1))

    def stored(self) -> Tensor:
        """As one tensor on the CPU, which is empty before the first answer."""
        points = self.points()
        if points is None or self.x is None or self.y is None:
            return torch.zeros(0, dtype=torch.int64, device="cpu")
        *batch, count, _ = points.shape
        bits = torch.finfo(points.dtype).bits
        header = _Header(_FORMAT, self.calls, bits, self.x.shape[-1], self.y.shape[-1], count - 1, len(batch))
        numbers = points.to("cpu", torch.float64).flatten()
        return torch.cat([torch.tensor([*header, *batch], device="cpu"), numbers.view(torch.int64)])

    @classmethod
    def loaded(cls, state: Tensor | dict[str, Any]) -> Self:
        """From the result of `stored`, or from the dict of the first format."""
        if isinstance(state, dict):
            _require_format(state.get("format"), _DICT_FORMAT)
            return cls(state["x"], state["y"], state.get("rivals"), state["calls"])
        if state.numel() == 0:
            return cls()
        if state.dtype != torch.int64:
            raise ValueError(
                f"The state of MEigenvalue was cast from int64 to {state.dtype}. Leave it out to load the rest."
            )
        _require_format(int(state[0]), _FORMAT)
        try:
            header = _Header(*state[: len(_Header._fields)].tolist())
            batch, numbers = state[len(header) :].tensor_split([header.batch_axes])
            points = numbers.view(torch.float64).to(_DTYPES[header.bits], copy=True)
            points = points.view(*batch.tolist(), 1 + header.rivals, header.m + header.n)
        except (TypeError, KeyError, RuntimeError):
            raise ValueError("The state of MEigenvalue is damaged. Leave it out to load the rest.") from None
        x, y = points[..., 0, :].split([header.m, header.n], -1)
        return cls(x, y, points[..., 1:, :] if header.rivals else None, header.calls)


def _require_format(found: object, expected: int) -> None:
    if found != expected:
        raise ValueError(f"Cannot read MEigenvalue state of format {found!r}.")
