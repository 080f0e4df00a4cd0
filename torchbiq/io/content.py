"""What a format's reader hands back, and the checks that make a stiffness matrix of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchbiq.io.limits import ReadError

Matrix = NDArray[np.float64]


@dataclass
class Content:
    """The numbers of a file, before they are taken for a tensor of some kind."""

    data: Tensor
    is_stiffness: bool = False  # the format itself says so
    shape_is_guessed: bool = False  # the format gives no sizes, only indices
    names: list[str] | None = None
    unit: str | None = None
    notes: list[str] = field(default_factory=list)


def _rounding(matrix: Matrix) -> float:
    """How far rounding could have parted two equal entries: the last printed digit, within 1e-5 to 1% of scale."""
    scale = float(np.abs(matrix).max())
    for digit in (10.0**-places for places in range(12)):
        if scale < 1e12 and np.allclose(matrix / digit, np.round(matrix / digit), rtol=0, atol=1e-3):
            return min(max(1.01 * digit, 1e-5 * scale), 0.01 * scale) if scale >= digit else 1e-5 * scale
    return 1e-5 * scale


def symmetric_stiffness(matrix: Matrix, where: Callable[[int], str]) -> tuple[Matrix, str | None]:
    """A full symmetric matrix from a full or zero-padded one, and a note if anything was done to it.

    `where` names the place of a row in the file, for the error.
    """
    if not np.isfinite(matrix).all():
        raise ReadError(f"{where(int(np.argwhere(~np.isfinite(matrix))[0, 0]))}: an entry is NaN or infinite.")
    if (matrix == matrix.T).all():
        return matrix, None
    upper, lower, difference = np.triu(matrix, 1), np.tril(matrix, -1), np.abs(matrix / 2 - matrix.T / 2)
    if not lower.any():
        return matrix + upper.T, "mirrored the upper triangle"
    if not upper.any():
        return matrix + lower.T, "mirrored the lower triangle"
    if difference.max() <= _rounding(matrix) / 2:
        return matrix / 2 + matrix.T / 2, "averaged entries that differ from their mirror by rounding"
    i, j = sorted(np.unravel_index(difference.argmax(), matrix.shape), reverse=True)
    raise ReadError(
        f"{where(int(i))}: the matrix is not symmetric: C{i + 1}{j + 1} = {matrix[i, j]:g}, but "
        f"C{j + 1}{i + 1} = {matrix[j, i]:g}. Correct the entry, or average the two if both are meant."
    )


def symmetric_batch(matrices: Matrix, where: Callable[[int], str]) -> tuple[Matrix, list[str]]:
    """`symmetric_stiffness` over `(N, d, d)`. Here `where` names the place of a matrix."""
    result, counts = matrices.copy(), dict[str, int]()
    irregular = ((matrices != matrices.swapaxes(1, 2)) | ~np.isfinite(matrices)).any((1, 2))
    for index in np.flatnonzero(irregular).tolist():
        place = where(index)
        result[index], note = symmetric_stiffness(matrices[index], lambda _, place=place: place)  # type: ignore[misc]
        counts[str(note)] = counts.get(str(note), 0) + 1
    return result, [
        note if len(matrices) == 1 else f"{note} in {n} of {len(matrices)} matrices" for note, n in counts.items()
    ]
