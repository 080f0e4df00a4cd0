"""What the user says of a file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torchbiq._checks import require_choice, require_count
from torchbiq._choices import KINDS, NOTATIONS, SYMMETRIES, UNFOLDINGS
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
    unfolded: str | None = None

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


def _checked_order(order: str | Sequence[str | int] | None) -> Order | None:
    if order is None:
        return None
    if isinstance(order, str):
        labels = re.findall(r"\w+", order)
    else:
        labels = [str(label) for label in order]
    parsed = components.order_of(labels)
    if parsed is None:
        raise ValueError(
            f'components must name each component once, as in "11 22 33 12 13 23" or "xx yy xy", not {order!r}.'
        )
    return parsed


def _checked_unit(unit: str | None) -> Unit | None:
    if unit is None:
        return None
    if not isinstance(unit, str):
        raise TypeError(f"unit must be a string such as 'GPa', not {type(unit).__name__}.")
    parsed = unit_named(unit)
    if parsed is not None:
        return parsed
    # A word that is no known unit is only a label. It must not look as if it scaled the numbers.
    is_word = re.fullmatch(r"[^\W\d][^-]*", unit.strip())
    if not is_word or any(mention.number for mention in mentions(typed(unit))):
        raise ValueError(f"unit must be like 'GPa', '10^2 GPa' or, for a compliance, '1/GPa', not {unit!r}.")
    return Unit(unit.strip())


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
    unfolded: str | None = None,
) -> Options:
    """The arguments of `read`, parsed."""
    require_choice(kind, KINDS, "kind")
    if notation is not None:
        require_choice(notation, NOTATIONS, "notation")
    if symmetry is not None:
        require_choice(symmetry, SYMMETRIES, "symmetry")
    if unfolded is not None:
        require_choice(unfolded, UNFOLDINGS, "unfolded")
    return Options(
        components=_checked_order(order),
        notation=notation,
        unit=_checked_unit(unit),
        symmetry=symmetry,
        kind=kind,
        shape=_checked_shape(shape, kind),
        axes_first=axes_first,
        symmetrize=symmetrize,
        unfolded=unfolded,
    )
