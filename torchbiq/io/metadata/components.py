"""The order of a stiffness matrix's rows: labels such as XY or 23, and lists of them."""

import re
from collections.abc import Sequence

Order = tuple[str, ...]

VOIGT: Order = ("11", "22", "33", "23", "13", "12")
PLANE: Order = ("11", "22", "12")
VASP: Order = ("11", "22", "33", "12", "23", "13")
ABAQUS: Order = ("11", "22", "33", "12", "13", "23")


def component(label: str) -> str:
    """A label such as ZX, s13, 2e_31 or y as its pair of axes, "13"; or "" if it names none."""
    found = re.fullmatch(r"(?:2?[^xyz\d]{1,8}?)?(?:([xyz]{2}|[123]{2})|(?<![a-z]{2})([xyz]))\W*", label.lower())
    return "".join(sorted((found[1] or 2 * found[2]).translate(str.maketrans("xyz", "123")))) if found else ""


def order_of(labels: Sequence[str]) -> Order | None:
    """The components that these labels name in turn, if they name each of a solid's or a plane's once."""
    numbered = [found[1] for label in labels if (found := re.fullmatch(r"[a-z_]{0,3}([1-6])", label, re.I))]
    if len(numbered) == len(labels):
        order = tuple(VOIGT[int(digit) - 1] for digit in numbered)
    else:
        order = tuple(map(component, labels))
    return order if sorted(order) in (sorted(VOIGT), sorted(PLANE)) else None


def within(order: Order, size: int) -> Order | None:
    """`order` as it bears on a matrix of this size."""
    return order if len(order) == size else tuple(c for c in order if c in PLANE) if size == 3 else None
