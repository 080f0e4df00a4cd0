"""Notes for matrices whose numbers suggest another order or notation than the one that they were read in.

A material that is hexagonal about axis 3, or isotropic, has `C66 = (C11 - C12) / 2`. Few others meet that by chance.
"""

import numpy as np
from numpy.typing import NDArray

from torchbiq.io.content import Matrix

_TOLERANCE = 0.005  # constants are printed to about three digits


def _equal(first: Matrix, second: Matrix) -> NDArray[np.bool_]:
    return np.abs(first - second) < _TOLERANCE * np.maximum(np.abs(first), np.abs(second))


def _is_hexagonal(C: Matrix, shears: Matrix, axis: int = 2) -> NDArray[np.bool_]:
    """About that axis, for shear moduli `(N, 3)` in Voigt's notation and order."""
    i, j = (other for other in range(3) if other != axis)
    c11 = C[:, i, i]
    c22 = C[:, j, j]
    c12 = C[:, i, j]
    c66 = shears[:, axis]
    is_transverse = _equal(c11, c22) & _equal(2 * c66, c11 - c12)
    if C.shape[-1] == 3:
        return is_transverse
    couplings_agree = _equal(C[:, i, axis], C[:, j, axis]) | (C[:, i, axis] == C[:, j, axis])
    return is_transverse & couplings_agree & _equal(shears[:, i], shears[:, j])


def notes_on(matrices: Matrix, notation: str, is_reordered: bool) -> list[str]:
    """For matrices `(N, d, d)` in the standard order, in this notation."""
    is_plane = matrices.shape[-1] == 3
    diagonal = matrices.diagonal(axis1=1, axis2=2)
    printed = diagonal[:, [2, 2, 2]] if is_plane else diagonal[:, 3:]
    shears = {"voigt": printed, "mandel": printed / 2}
    other = "voigt" if notation == "mandel" else "mandel"
    with np.errstate(all="ignore"):
        axes = (2,) if is_plane else (0, 1, 2)
        unexplained = ~np.any([_is_hexagonal(matrices, shears[notation], axis) for axis in axes], 0)
        # VASP, Abaqus and most finite-element codes put the shear 12 first.
        readings = {f"in {other.title()} notation": (shears[other], f"pass --notation {other}")}
        if not is_plane:
            if is_reordered:
                order = "check --components"
            else:
                order = 'pass --components "11 22 33 12 23 13", or "11 22 33 12 13 23"'
            readings["if its fourth row is the shear 12"] = (shears[notation][:, ::-1], order)
            readings[f"in {other.title()} notation, and if its fourth row is the shear 12"] = (
                shears[other][:, ::-1],
                f"pass --notation {other} and {order}",
            )
        notes = []
        for condition, (moduli, advice) in readings.items():
            fits = unexplained & _is_hexagonal(matrices, moduli)
            unexplained &= ~fits
            if fits.any():
                subject = "it is" if len(matrices) == 1 else f"{fits.sum()} of {len(matrices)} matrices are"
                notes.append(f"{subject} hexagonal or isotropic only {condition}; if that is meant, {advice}")
    return notes
