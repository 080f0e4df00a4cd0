"""What the user says of a file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchbiq._checks import require_choice, require_count
from torchbiq._choices import KINDS, NOTATIONS, SYMMETRIES
from torchbiq.io.metadata import components
from torchbiq.io.metadata.components import Order
from torchbiq.io.metadata.units import Unit, mentions, typed, unit_named


@dataclass(frozen=True)
class Options:
    """What the user says. It overrules the file."""

    components: Order | None = None
    notation: str | None = None
    unit: Unit | None = None
    symmetry: str | None = None
    kind: str = "auto"
    shape: tuple[int, int] | None = None
    axes_first: bool = False
    symmetrize: bool = False

    @property
    def wants_flat_rows(self) -> bool:
        """Whether a table of numbers is an array, and no stiffness."""
        return self.shape is not None or self.kind == "biquadratic"


def _checked_shape(shape: Sequence[int] | None, kind: str) -> tuple[int, int] | None:
    if shape is None:
        return None
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise ValueError(f"shape must be (m, n), not {shape!r}.")
    if kind in ("stiffness", "symmetric"):
        raise ValueError(f"shape is for samples and biquadratic tensors, not for the kind {kind}.")
    return require_count(shape[0], "shape"), require_count(shape[1], "shape")


def checked_options(
    order: str | Sequence[str | int] | None,
    notation: str | None,
    unit: str | None,
    symmetry: str | None,
    *,
    kind: str,
    shape: Sequence[int] | None,
    axes_first: bool,
    symmetrize: bool,
) -> Options:
    """The arguments of `read`, parsed."""
    require_choice(kind, KINDS, "kind")
    if notation is not None:
        require_choice(notation, NOTATIONS, "notation")
    if symmetry is not None:
        require_choice(symmetry, SYMMETRIES, "symmetry")
    labels = re.findall(r"\w+", order) if isinstance(order, str) else [str(label) for label in order or ()]
    if order is not None and components.order_of(labels) is None:
        raise ValueError(
            f'components must name each component once, as in "11 22 33 12 13 23" or "xx yy xy", not {order!r}.'
        )
    if unit is not None and not isinstance(unit, str):
        raise TypeError(f"unit must be a string such as 'GPa', not {type(unit).__name__}.")
    parsed = None if unit is None else unit_named(unit)
    if unit is not None and parsed is None:
        if not re.fullmatch(r"[^\W\d][^-]*", unit.strip()) or any(m.number for m in mentions(typed(unit))):
            raise ValueError(f"unit must be like 'GPa', '10^2 GPa' or, for a compliance, '1/GPa', not {unit!r}.")
        parsed = Unit(unit.strip())  # only a label
    size = _checked_shape(shape, kind)
    return Options(components.order_of(labels), notation, parsed, symmetry, kind, size, axes_first, symmetrize)
