"""Finds the one stiffness matrix in a text: full or triangular, among titles and other numbers."""

import re
from dataclasses import dataclass

import numpy as np
import torch

from torchbiq.io.content import Content, Matrix, symmetric_stiffness
from torchbiq.io.limits import MAX_MATRIX_TEXT, ReadError, at_line
from torchbiq.io.readers.entries import read_entries
from torchbiq.io.rows import Row, common_factor, split_rows, unwrapped
from torchbiq.io.text import unit_in

_ORDERS = {6: ["11", "22", "33", "23", "13", "12"], 3: ["11", "22", "12"]}
_WANTED = re.compile(r"stiffness|elastic (constant|tensor|moduli|matrix)|c_?ij", re.I)
_UNWANTED = re.compile(r"compliance|\bs_?ij\b|pa\^?\(?-1|1/[gt]pa|frozen ion|ion contribution", re.I)
_CASTEP = re.compile(r"^[ \t]*(BEGIN +Elastic +Constants|Elastic +Constants +Tensor) *\([\w/]+\)", re.I | re.M)


@dataclass
class _Run:
    """Rows of numbers with no words between them, and the words above."""

    above: list[Row]
    rows: list[Row]

    @property
    def heading(self) -> str:
        return "\n".join(row.text for row in self.above[-3:])


def _runs(rows: list[Row]) -> list[_Run]:
    runs = [_Run([], [])]
    for row in rows:
        if row.is_numeric:
            runs[-1].rows.append(row)
        elif row.label or row.cells or (not runs[-1].rows and re.search(r"[a-z]", row.text, re.I)):
            if runs[-1].rows:
                runs.append(_Run([], []))
            runs[-1].above.append(row)
    return [run for run in runs if run.rows]


def _component(label: str) -> str:
    """A label such as ZX, s13 or e_31 as its pair of axes, "13"; or "" if it names none."""
    found = re.fullmatch(r"[^xyz\d]{0,8}?([xyz123]{2})\W*", label.lower())
    return "".join(sorted(found[1].translate(str.maketrans("xyz", "123")))) if found else ""


def _order(labels: list[str], size: int) -> list[int] | None:
    """Where each Voigt component stands among these labels, if they name the components."""
    numbered = [re.fullmatch(r"[a-z_]{0,3}([1-6])", label, re.I) for label in labels]
    components = [_component(label) for label in labels]
    if size == 6 and all(numbered):
        components = [_ORDERS[6][int(found[1]) - 1] for found in numbered if found]
    return [components.index(c) for c in _ORDERS[size]] if sorted(components) == sorted(_ORDERS[size]) else None


def _shapes(size: int) -> tuple[list[int], list[int], list[int]]:
    """The lengths of the rows of a full matrix, an upper triangle and a lower one."""
    return [size] * size, list(range(size, 0, -1)), list(range(1, size + 1))


def _layout(rows: list[Row]) -> tuple[list[list[float | None]], list[str]] | None:
    """The values and labels of rows that are a full or a ragged matrix, perhaps with numbers for labels."""
    size = len(rows)
    shapes = _shapes(size)
    if [len(row.values) for row in rows] in shapes:
        return [row.values for row in rows], [row.label for row in rows]
    labels = [row.cells[0] for row in rows]
    counted = [row.values[0] for row in rows] in (list(range(size)), list(range(1, size + 1)), [1, 2, 6])
    if [len(row.values) - 1 for row in rows] in shapes and (counted or _order(labels, size)):
        return [row.values[1:] for row in rows], labels
    return None


def _is_header(row: Row, size: int) -> bool:
    return row.values in (list(range(size)), list(range(1, size + 1))) or _order(row.cells, size) is not None


def _matrix(rows: list[Row], header: Row | None) -> tuple[Matrix, list[str]] | None:
    layout, size = _layout(rows), len(rows)
    if layout is None:
        return None
    matrix, (table, labels) = np.zeros((size, size)), layout
    for i, (row, values) in enumerate(zip(rows, table, strict=True)):
        _require_numbers(row)
        start = i if len(table[0]) > len(table[-1]) else 0
        matrix[i, start : start + len(values)] = values
    columns = _order([*header.label.split(), *header.cells][-size:], size) if header else None
    order = _order(labels, size) or columns
    if columns and order and columns != order:
        matrix = matrix[:, [columns[order.index(i)] for i in range(size)]]
    matrix, note = symmetric_stiffness(matrix, lambda i: f"line {rows[i].line}")
    notes = [note] if note else []
    if order and order != list(range(size)):
        matrix = matrix[np.ix_(order, order)]
        notes.append("reordered rows and columns by their labels to 11 22" + (" 33 23 13 12" if size == 6 else " 12"))
    return matrix, notes


def _require_numbers(row: Row) -> None:
    if None in row.values:
        raise at_line(row.line, f"{row.cells[row.values.index(None)][:40]!r} is not a number.")


def _fault(run: _Run) -> ReadError:
    """Why a run of rows is no matrix."""
    for row in run.rows:
        if None in row.values and len(row.values) > 2:
            _require_numbers(row)
    size = 6 if max(len(row.values) for row in run.rows) > 3 else 3
    start = next((i for i, row in enumerate(run.rows) if len(row.values) >= size), 0)
    lengths = [len(row.values) for row in run.rows]
    rows = run.rows if lengths[:2] == [1, 2] else run.rows[start:]
    full, upper, lower = _shapes(size)
    shape = lower if lengths[:2] == [1, 2] else upper if len(set(lengths[start:])) > 2 else full
    for row, expected in zip(rows, shape, strict=False):
        if len(row.values) != expected:
            after = f" after the text {row.label[:40]!r}" if row.label else ""
            return at_line(
                row.line, f"expected {expected} numbers in this row of the matrix, but found {len(row.values)}{after}."
            )
    return at_line(
        rows[-1].line, f"the matrix ends after {len(rows)} of its {size} rows; a row is missing or the file is cut off."
    )


def _search(run: _Run, size: int) -> tuple[list[Content], ReadError | None]:
    """Every matrix of this size among a run's rows, and the fault of the last near miss."""
    found, fault, start = [], None, 0
    while start + size <= len(run.rows):
        rows = run.rows[start : start + size]
        header = run.rows[start - 1] if start else run.above[-1] if run.above else None
        try:
            matrix = None if len(run.rows) - start > size and _is_header(rows[0], size) else _matrix(rows, header)
        except ReadError as error:
            matrix, fault = None, error
        if matrix is not None:
            skipped = len(run.rows) > size and not (start == 1 and _is_header(run.rows[0], size))
            notes = [f"took lines {rows[0].line} to {rows[-1].line} as the matrix"] * skipped + matrix[1]
            found.append(
                Content(torch.from_numpy(matrix[0]), True, unit=unit_in(run.heading + "\n" + rows[0].text), notes=notes)
            )
        start += 1 if matrix is None else size
    # Rows to spare are a stray line or two. Most of another matrix means that this one may be the wrong one.
    if found and sum(len(row.values) >= size for row in run.rows) >= size * len(found) + (4 if size == 6 else 3):
        return [], fault or at_line(run.rows[-1].line, "there are more rows here than one matrix has.")
    return found, fault


def _castep_block(text: str) -> tuple[str, int]:
    """CASTEP's stiffness block and its first line's number; or the whole text if there is none."""
    marks = list(_CASTEP.finditer(text))
    if not marks:
        return text, 1
    start = marks[-1].start(1)
    end = re.search(r"^[ \t]*(END\b|={5}|BEGIN\b)", text[start + 1 : start + 8000], re.I | re.M)
    length = end.start() + 1 if end and end.start() > 80 else 8000
    return text[start : start + length], text.count("\n", 0, start) + 1


def read_matrix(text: str, first: int = 1) -> Content:
    """The stiffness matrix of a text whose first line has number `first`."""
    text, offset = _castep_block(text)
    if len(text) > MAX_MATRIX_TEXT:
        raise ReadError(
            f"it is in no known format, and above the {MAX_MATRIX_TEXT >> 10} KiB that are searched for a matrix."
        )
    rows, notes = split_rows(unwrapped(text), first + offset - 1)
    content = read_entries(rows, text) or _choose(_runs(rows))
    content.notes[:0] = [f"took the elastic constants at line {offset}"] * (offset > 1) + notes
    factor = common_factor(text)
    if factor != 1:
        content.data = content.data * factor
        content.notes.append(f"multiplied by the common factor {factor:g}")
    if content.data.shape[-1] == 3:
        content.notes.append("took the 3 × 3 matrix as a plane material, in the order 11 22 12")
    return content


def _choose(every_run: list[_Run]) -> Content:
    runs = [run for run in every_run if not _UNWANTED.search(run.above[-1].text if run.above else "")]
    if not runs:
        raise ReadError(
            "its only matrix is marked as a compliance, or as one part of the stiffness."
            if every_run
            else "it holds no matrix of numbers."
        )
    # A 3 × 3 block beside a damaged 6 × 6 one is a lattice or a stump, not a plane material.
    wide = [run for run in runs if sum(len(row.values) > 3 for row in run.rows) >= 2]
    wide = [run for run in wide if len(run.rows) > 4 or max(len(row.values) for row in run.rows) > 4]
    wide += [
        run
        for run in runs
        if [len(row.values) for row in run.rows][:4] in ([1, 2, 3, 4], [4, 3, 2, 1], [6, 3, 2, 1], [5, 3, 2, 1])
    ]
    size = 6 if wide else 3
    searched = [(run, *_search(run, size)) for run in runs]
    suspects = [entry for entry in searched if entry[1] or entry[2] or (entry[0] in wide and len(entry[0].rows) >= 4)]
    named = [entry for entry in suspects if _WANTED.search(entry[0].heading)]
    for run, found, fault in named or suspects:
        if not found and (size == 6 or not any(entry[1] for entry in named or suspects)):
            raise fault or _fault(run)
    candidates = [(run, content) for run, found, _ in named or suspects for content in found]
    if not candidates:
        raise _fault(max(wide or runs, key=lambda run: sum(len(row.values) for row in run.rows)))
    if any(not torch.equal(content.data, candidates[0][1].data) for _, content in candidates):
        lines = ", ".join(sorted({str(run.rows[0].line) for run, _ in candidates}, key=int))
        raise ReadError(
            f"it holds {len(candidates)} different matrices, from line {lines}. Keep one, or use JSON or CSV for many."
        )
    run, content = candidates[0]
    if len(every_run) > 1 and not any(note.startswith("took lines") for note in content.notes):
        content.notes.insert(0, f"took the matrix at line {run.rows[0].line}")
    return content
