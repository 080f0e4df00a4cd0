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


def filled(matrices: Matrix, system: str) -> tuple[Matrix, list[str]]:
    """Tensor components `(N, d, d)` with this symmetry, and the constants that are lacking for it.

    NaN marks an entry that is not given, the same in every matrix. Of equal entries the first nonzero one counts.
    """
    axes = _axes(matrices.shape[-1])
    given = ~np.isnan(matrices[0])
    sets = []
    for equal in _EQUAL[system]:
        names = [name for name in equal.strip("()").split() if set(name[-2:]) <= set(axes)]
        places = [(axes.index(name[-2]), axes.index(name[-1]), -1 if name[0] == "-" else 1) for name in names]
        value = np.zeros(len(matrices)) if equal[0] == "(" else None
        for i, j, sign in (place for place in places if given[place[:2]]):
            value = sign * matrices[:, i, j] if value is None else np.where(value == 0, sign * matrices[:, i, j], value)
        if names:
            sets.append((names, places, value))
    values = {names[0]: value for names, _, value in sets}
    if system in _TRANSVERSE:
        shear = next(names[0] for names, *_ in sets if "66" in names)
        c11 = values["11"]
        c12 = values["12"]
        c66 = values[shear]
        if c11 is not None and c12 is not None:
            values[shear] = (c11 - c12) / 2
        elif c66 is not None and c11 is not None:
            values["12"] = c11 - 2 * c66
        elif c66 is not None and c12 is not None:
            values["11"] = c12 + 2 * c66
    result = np.zeros_like(matrices)
    for names, places, _ in sets:
        value = values[names[0]]
        for i, j, sign in places:
            result[:, i, j] = result[:, j, i] = np.nan if value is None else sign * value + 0.0
    return result, [name for name, value in values.items() if value is None]
