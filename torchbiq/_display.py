"""How results print: codes by name, a batch as counts, and a bracket rounded outward."""

import dataclasses
import decimal
import enum
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchbiq._torch_compat import is_transformed

_DIGITS = 9  # of a value or a bound
_COMPONENT_DIGITS = 4
MOST_ITEMS = 6  #: of a vector or a list


class Code(enum.IntEnum):
    """An enumeration that results hold as integer tensors. A tensor of one element converts to a member."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not isinstance(value, Tensor):
            return None
        if value.numel() != 1:
            raise ValueError(
                f"A {cls.__name__} is made from one element, but this tensor has shape {tuple(value.shape)}. "
                "Index it, or compare it with a member."
            )
        return cls(value.item())  # type: ignore[arg-type]

    @classmethod
    def counts(cls, codes: Tensor) -> list[str]:
        """Such as `["57 CONVERGED", "3 STALLED"]`."""
        counts = {member.name: int((codes == member).sum()) for member in cls}
        return [f"{count} {name}" for name, count in counts.items() if count]


def _rounded(value: float, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    rounded = decimal.Context(_DIGITS, rounding).create_decimal(value)
    return f"{float(rounded):.{_DIGITS}g}"


def outward(lower: float, upper: float) -> tuple[str, str]:
    """The ends of a bracket, rounded so that the printed one is as valid as the proved one."""
    return _rounded(lower, decimal.ROUND_FLOOR), _rounded(upper, decimal.ROUND_CEILING)


def bracket(lower: Tensor, subject: str, upper: Tensor) -> str:
    """Such as `1.5 <= smallest <= 1.6`. Of a batch, it is the bracket that holds them all."""
    low, high = outward(lower.min().item(), upper.max().item())
    return f"{low} <= {subject} <= {high}"


def brief(item: Any) -> str:
    """A number, a vector with few digits, or only the shape of anything larger."""
    if not isinstance(item, Tensor):
        return repr(item)
    if item.ndim == 0:
        return f"{item.item():.{_DIGITS}g}" if item.is_floating_point() else str(item.item())
    if item.ndim > 1:
        return f"<tensor {tuple(item.shape)}>"
    shown = [f"{component:.{_COMPONENT_DIGITS}g}" for component in item[:MOST_ITEMS].tolist()]
    if len(item) > MOST_ITEMS:
        shown.append("...")
    return f"[{', '.join(shown)}]"


def _holds_numbers(tensor: Tensor) -> bool:
    """False for the stand-ins of torch's tracers and transforms."""
    return type(tensor) is Tensor and not tensor.is_meta and not is_transformed(tensor)


class Result:
    """The base of a dataclass whose tensors lead with a batch. It may say what matters of one problem, and of many."""

    def _fields(self) -> dict[str, Any]:
        """Those that are shown, less any that are absent."""
        names = [field.name for field in dataclasses.fields(self) if field.repr]  # type: ignore[arg-type]
        items = {name: getattr(self, name) for name in names}
        return {name: item for name, item in items.items() if isinstance(item, Tensor) or item not in (None, ())}

    def _per_problem(self) -> Tensor:
        """A field of shape `(...)`."""
        return next(iter(self._fields().values()))

    def _of_one(self) -> list[str]:
        return [f"{name}={brief(item)}" for name, item in self._fields().items()]

    def _of_many(self) -> list[str]:
        """A count for each mask, and the range of the first number."""
        batch = self._per_problem().shape
        fields = {name: item for name, item in self._fields().items() if getattr(item, "shape", None) == batch}
        counts = [f"{int(item.sum())} {name}" for name, item in fields.items() if item.dtype == torch.bool]
        ranges = [span(name, item) for name, item in fields.items() if item.is_floating_point()]
        return counts + ranges[:1]

    def __repr__(self) -> str:
        name = type(self).__name__
        field = self._per_problem()
        batch = tuple(field.shape)
        if field.numel() == 0 or not _holds_numbers(field):
            return f"{name}(batch={batch})"
        if batch:
            return f"{name}(batch={batch}: {', '.join(self._of_many())})"
        return f"{name}({', '.join(self._of_one())})"


def span(name: str, values: Tensor) -> str:
    return f"{name} from {brief(values.min())} to {brief(values.max())}"
