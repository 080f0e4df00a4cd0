"""Fills a matrix from the independent constants of a crystal system (Nye, Physical Properties of Crystals)."""

import numpy as np

from torchbiq.io.content import Matrix

_UNIAXIAL = ["11 22", "12", "13 23", "33", "44 55", "66"]
#: The entries that are equal, or opposite after a minus. Sets in brackets are 0 in the higher classes of a system.
_EQUAL = {
    "isotropic": ["11 22 33", "12 13 23", "44 55 66"],
    "cubic": ["11 22 33", "12 13 23", "44 55 66"],
    "hexagonal": _UNIAXIAL,
    "tetragonal": [*_UNIAXIAL, "(16 -26)"],
    "trigonal": [*_UNIAXIAL, "14 -24 56", "(15 -25 -46)"],
    "orthorhombic": ["11", "22", "33", "12", "13", "23", "44", "55", "66"],
}
_TRANSVERSE = ("isotropic", "hexagonal", "trigonal")  # here C11 - C12 = 2 C66
#: Sets of constants that are given alone for just one system. The second is MSAT's.
_TELLING = {
    frozenset({"11", "12", "44"}): "cubic",
    frozenset({"33", "66"}): "isotropic",
    frozenset(_EQUAL["orthorhombic"]): "orthorhombic",
}


def _axes(size: int) -> str:
    return "123456" if size == 6 else "126"


def constants(mask: np.typing.NDArray[np.bool_]) -> list[str]:
    """The indices of the upper triangle's entries where `mask` holds, as in "12"."""
    axes = _axes(len(mask))
    return [axes[i] + axes[j] for i, j in np.argwhere(np.triu(mask))]


def system_told_by(given: list[str]) -> str | None:
    """The system that these constants, given alone, can only belong to."""
    return _TELLING.get(frozenset(given))


def _places(names: list[str], axes: str) -> list[tuple[int, int, int]]:
    """The row, the column and the sign of entries such as "-24"."""
    places = []
    for name in names:
        sign = -1 if name.startswith("-") else 1
        places.append((axes.index(name[-2]), axes.index(name[-1]), sign))
    return places


def _first_nonzero(matrices: Matrix, places: list[tuple[int, int, int]]) -> Matrix | None:
    """Each matrix's value for a set of equal entries, or None if none of them is given."""
    value = None
    for i, j, sign in places:
        if not np.isnan(matrices[0, i, j]):
            own = sign * matrices[:, i, j]
            value = own if value is None else np.where(value == 0, own, value)
    return value


def _relate_transverse(values: dict[str, Matrix | None], shear: str) -> None:
    """Get one of C11, C12 and C66 from the other two. `shear` names the set that holds C66."""
    c11 = values["11"]
    c12 = values["12"]
    c66 = values[shear]
    if c11 is not None and c12 is not None:
        values[shear] = (c11 - c12) / 2
    elif c66 is not None and c11 is not None:
        values["12"] = c11 - 2 * c66
    elif c66 is not None and c12 is not None:
        values["11"] = c12 + 2 * c66


def filled(matrices: Matrix, system: str) -> tuple[Matrix, list[str]]:
    """Tensor components `(N, d, d)` with this symmetry, and the constants that are lacking for it.

    NaN marks an entry that is not given, the same in every matrix. Of equal entries the first nonzero one counts.
    """
    axes = _axes(matrices.shape[-1])
    sets = {}  # of equal entries, by the first of them
    values = {}
    for equal in _EQUAL[system]:
        names = [name for name in equal.strip("()").split() if set(name[-2:]) <= set(axes)]
        if not names:
            continue
        value = _first_nonzero(matrices, _places(names, axes))
        if value is None and equal.startswith("("):
            value = np.zeros(len(matrices))
        sets[names[0]] = names
        values[names[0]] = value
    if system in _TRANSVERSE:
        _relate_transverse(values, shear=next(first for first, names in sets.items() if "66" in names))

    result = np.zeros_like(matrices)
    for first, names in sets.items():
        value = values[first]
        for i, j, sign in _places(names, axes):
            entry = np.nan if value is None else sign * value + 0.0  # + 0.0 clears -0.0
            result[:, i, j] = entry
            result[:, j, i] = entry
    return result, [name for name, value in values.items() if value is None]
