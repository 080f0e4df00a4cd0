"""The order of a stiffness matrix's rows: labels such as XY or 23, and lists of them."""

import re
from collections.abc import Sequence

Order = tuple[str, ...]

VOIGT: Order = ("11", "22", "33", "23", "13", "12")
PLANE: Order = ("11", "22", "12")
VASP: Order = ("11", "22", "33", "12", "23", "13")
ABAQUS: Order = ("11", "22", "33", "12", "13", "23")

# A few letters, such as s or 2e_; then two axes, or one that ends no word.
_LABEL = re.compile(r"(?:2?[^xyz\d]{1,8}?)?(?:(?P<pair>[xyz]{2}|[123]{2})|(?<![a-z]{2})(?P<axis>[xyz]))\W*")
_NUMBERED_LABEL = re.compile(r"[a-z_]{0,3}([1-6])", re.I)
_AXIS_NUMBERS = str.maketrans("xyz", "123")


def component(label: str) -> str:
    """A label such as ZX, s13, 2e_31 or y as its pair of axes, "13"; or "" if it names none."""
    found = _LABEL.fullmatch(label.lower())
    if not found:
        return ""
    axes = found["pair"] or 2 * found["axis"]
    return "".join(sorted(axes.translate(_AXIS_NUMBERS)))


def order_of(labels: Sequence[str]) -> Order | None:
    """The components that these labels name in turn, if they name each of a solid's or a plane's once."""
    numbered = [found[1] for found in map(_NUMBERED_LABEL.fullmatch, labels) if found]
    if len(numbered) == len(labels):
        order = tuple(VOIGT[int(digit) - 1] for digit in numbered)
    else:
        order = tuple(map(component, labels))
    return order if sorted(order) in (sorted(VOIGT), sorted(PLANE)) else None


def within(order: Order, size: int) -> Order | None:
    """`order` as it bears on a matrix of this size."""
    if len(order) == size:
        return order
    if size == len(PLANE):
        return tuple(name for name in order if name in PLANE)
    return None
