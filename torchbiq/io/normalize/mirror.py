"""Makes a matrix symmetric: from one triangle, or by averaging where its halves differ no more than they may."""

import numpy as np
from numpy.typing import NDArray

from torchbiq.io.content import Matrix

# How far the halves of a matrix may differ beyond rounding, as a fraction of its largest entry.
EXACT = 0.0
FITTED = 0.1  #: where a program fits each entry alone
ANY = 2.0  #: where the user asks for the average

# Finding the last printed digit.
_MOST_DECIMALS = 11
_LARGEST_PRINTED = 1e12  # beyond it, float64 makes every number look like a whole multiple of a decimal
_WHOLE_WITHIN = 1e-3  # of a digit
_DIGIT_SLACK = 1.01  # so that a difference of exactly one digit passes
_ROUNDING_RANGE = (1e-5, 0.01)  # of the largest entry: float32's error, and three printed digits


def rounding(matrices: Matrix) -> Matrix:
    """How far rounding could have parted two equal entries: the last printed digit, within bounds."""
    scale = np.abs(matrices).max((1, 2))
    last = np.zeros(len(matrices))
    is_in_range = scale[:, None, None] < _LARGEST_PRINTED
    for decimals in range(_MOST_DECIMALS, -1, -1):
        digit = 10.0**-decimals
        steps = np.where(is_in_range, matrices, digit / 2) / digit
        is_whole = np.abs(steps - np.round(steps)) <= _WHOLE_WITHIN
        last[is_whole.all((1, 2))] = digit
    least, most = _ROUNDING_RANGE
    return np.clip(np.where(scale >= last, _DIGIT_SLACK * last, 0), least * scale, most * scale)


def _counted(note: str, chosen: NDArray[np.bool_], total: int) -> list[str]:
    if not chosen.any():
        return []
    if total == 1:
        return [note]
    return [f"{note} in {chosen.sum()} of {total} matrices"]


def symmetrised(matrices: Matrix, asymmetry: float) -> tuple[Matrix, list[str], dict[int, tuple[int, str]]]:
    """Symmetric matrices `(N, d, d)`, notes, and the row and the fault of each that cannot be made so."""
    finite = np.isfinite(matrices).all((1, 2))
    faults = {}
    for k in np.flatnonzero(~finite):
        row, _ = np.argwhere(~np.isfinite(matrices[k]))[0]
        faults[int(k)] = (int(row), "an entry is NaN or infinite.")
    uneven = np.flatnonzero(finite & (matrices != matrices.swapaxes(1, 2)).any((1, 2)))
    if not len(uneven):
        return matrices, [], faults

    given = matrices[uneven]
    total = len(matrices)
    mirror = given.swapaxes(1, 2)
    only_upper = np.count_nonzero(np.tril(given, -1), (1, 2)) == 0
    only_lower = np.count_nonzero(np.triu(given, 1), (1, 2)) == 0
    triangle = only_upper | only_lower
    change = np.abs(given / 2 - mirror / 2)
    largest = change.max((1, 2))
    scale = np.abs(given).max((1, 2))
    rounded = ~triangle & (largest <= rounding(given) / 2)
    fits = ~triangle & ~rounded & (largest <= asymmetry * (scale / 2))

    notes = _counted("mirrored the upper triangle", only_upper, total)
    notes += _counted("mirrored the lower triangle", only_lower, total)
    notes += _counted("averaged entries that differ from their mirror by rounding", rounded, total)
    if fits.any():
        worst = int(np.argmax(np.where(fits, largest / scale, 0)))
        size = f"by up to {largest[worst]:.3g}, or {100 * largest[worst] / scale[worst]:.2g}% of the largest"
        notes += _counted(f"symmetrised the fit, which changed entries {size}", fits, total)
    for k in np.flatnonzero(~(triangle | rounded | fits)):
        i, j = sorted(np.unravel_index(change[k].argmax(), change[k].shape), reverse=True)
        faults[int(uneven[k])] = (
            int(i),
            f"the matrix is not symmetric: C{i + 1}{j + 1} = {given[k, i, j]:g}, but C{j + 1}{i + 1} = "
            f"{given[k, j, i]:g}. Correct the entry, or pass --symmetrize to average the two.",
        )
    result = matrices.copy()
    result[uneven] = np.where(triangle[:, None, None], np.where(given == 0, mirror, given), given / 2 + mirror / 2)
    return result, notes, faults
