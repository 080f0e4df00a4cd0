"""A stiffness matrix given entry by entry."""

import re

import numpy as np
import torch

from torchbiq.io.content import Content, symmetric_stiffness
from torchbiq.io.limits import at_line
from torchbiq.io.rows import Row
from torchbiq.io.text import unit_in


def read_entries(rows: list[Row], text: str) -> Content | None:
    """A matrix given as `i j value` or `Cij = value` lines; None if the text is no such list."""
    entries = []
    for row in filter(lambda row: row.cells, rows):
        named = re.fullmatch(r"c_?([1-6])([1-6])\W*", row.label, re.I)
        if named and len(row.values) <= 2:
            entries.append((row, int(named[1]), int(named[2]), row.values[0]))
        elif not row.label and len(row.values) >= 2 and all(re.fullmatch("[1-7]", cell) for cell in row.cells[:2]):
            entries.append((row, int(row.cells[0]), int(row.cells[1]), row.values[2] if len(row.values) == 3 else None))
    numeric = [row for row in rows if row.is_numeric]
    if sum(value is not None for *_, value in entries) < max(4, 0.7 * len(numeric)):
        return None
    listed = {row.line for row, *_ in entries}
    for row in rows:
        if (
            min(listed) < row.line
            and row.line not in listed
            and row.cells
            and (row.line < max(listed) or not row.label)
        ):
            raise at_line(row.line, "expected `i j value` with indices from 1 to 6.")
    matrix, notes = np.full((6, 6), np.nan), ["read a list of entries; those not listed are 0"]
    for row, i, j, value in entries:
        if value is None or not np.isfinite(value) or (7 in (i, j) and i != j):
            raise at_line(row.line, "expected `i j value` with indices from 1 to 6 and one finite number.")
        if i == 7:
            notes.append("left out entry 7 7, the density")
        elif not np.isnan(matrix[i - 1, j - 1]) and matrix[i - 1, j - 1] != value:
            raise at_line(row.line, f"C{i}{j} is given twice, as {matrix[i - 1, j - 1]:g} and as {value:g}.")
        else:
            matrix[i - 1, j - 1] = value
    missing = [f"C{i + 1}{i + 1}" for i in range(6) if np.isnan(matrix[i, i])]
    if missing:
        raise at_line(
            max(listed),
            f"the list ends without {', '.join(missing)}. Give every entry; no crystal symmetry is assumed.",
        )
    lines = {i - 1: row.line for row, i, _, _ in entries}
    matrix, note = symmetric_stiffness(
        np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix)), lambda i: f"line {lines[i]}"
    )
    return Content(torch.from_numpy(matrix), True, unit=unit_in(text), notes=notes + ([note] if note else []))
