"""A table with a column for each constant."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from torchbiq.io.content import Content, Matrix
from torchbiq.io.limits import ReadError, at_line, excerpt
from torchbiq.io.metadata.gather import (
    NAME_KEYS,
    Metadata,
    is_plane,
    may_speak,
    said_by_field,
    said_of_all,
    symmetries_of,
)
from torchbiq.io.metadata.statements import Statement, quoted, statements_in
from torchbiq.io.metadata.units import unit_named
from torchbiq.io.parsing.text import decimal_mark, number, plain, plain_key
from torchbiq.io.readers.tables import summaries
from torchbiq.io.readers.tables.split import MOST_FOOTNOTES, Table

_ROWS_AT_ONCE = 256  # for NumPy's parser, which gives up on all of them at one odd cell
_MOST_NAMED = 8  # columns in a note


def _values_of_some(rows: Sequence[str], mark: str) -> Matrix:
    """The cells of these NUL-joined rows in turn, with NaN for a cell that is no number."""
    joined = plain("\0".join(rows))
    if joined.isascii() and ";" not in joined and not (mark == "," and "." in joined):
        with contextlib.suppress(ValueError):  # NumPy's parser is far faster, but knows fewer spellings
            lines = [plain(row).replace(mark, ".").replace("\0", ";") for row in rows]
            values = np.loadtxt(lines, delimiter=";", comments=None).ravel()
            if np.isfinite(values).all():
                return values
    if len(rows) > 1:
        return np.concatenate([_values_of_some([row], mark) for row in rows])
    return np.array([number(cell.strip(), mark) for cell in joined.split("\0")], dtype=np.float64)


def values_of(rows: Sequence[str], mark: str) -> Matrix:
    """The cells of one or more NUL-joined rows, `(rows, columns)`, with NaN for a cell that is no number."""
    starts = range(0, len(rows), _ROWS_AT_ONCE)
    pieces = [_values_of_some(rows[start : start + _ROWS_AT_ONCE], mark) for start in starts]
    return np.concatenate(pieces).reshape(len(rows), -1)


def _mark(table: Table, semicolons: bool) -> str:
    if not any("," in row for row in table.numbers):
        return "."
    rows = zip(table.lines, table.numbers, strict=True)
    return decimal_mark(((line, cell.strip()) for line, row in rows for cell in plain(row).split("\0")), semicolons)


def _said_by_header(table: Table) -> list[Statement]:
    """What the titles of the columns say, and a row of units below them, which is taken out."""
    suffixes = {re.sub(r"^ ?/", " in ", match[4].replace("\n", " ")): match[0] for match in table.constants if match[4]}
    said = []
    for suffix, title in suffixes.items():
        said += [replace(statement, quote=quoted(title)) for statement in statements_in([f"C {suffix}"])]
    units = table.numbers[0].split("\0")
    if len(table.lines) > 1 and all(map(unit_named, units)):
        said += [statement for unit in units for statement in said_by_field("unit", unit)]
        table.drop(0)
    first = table.constants[0]
    if first[1] in "sS":
        said.append(Statement("quantity", "compliance", f"the column {quoted(first[0])}"))
    return said


def _holds_words(cells: Sequence[str]) -> bool:
    return any(cell and number(cell) is None for cell in map(str.strip, cells))


def _holds_numbers(cells: Sequence[str], mark: str) -> bool:
    return any(number(cell.strip(), mark) is not None for cell in cells[:_ROWS_AT_ONCE])


def _names(table: Table, columns: list[tuple[str, Sequence[str]]]) -> list[str]:
    titled = [cells for key in NAME_KEYS for title, cells in columns if plain_key(title) == key]
    worded = (cells for _, cells in columns if _holds_words(cells))
    cells = titled[0] if titled else next(worded, [""] * len(table.lines))
    return [cell.strip() or f"line {line}" for cell, line in zip(cells, table.lines, strict=True)]


def _said_by_rows(columns: list[tuple[str, Sequence[str]]], count: int) -> list[Metadata]:
    speaking = [(title, cells) for title, cells in columns if may_speak(title, "\n".join(cells))]
    rows = list(zip(*(cells for _, cells in speaking), strict=True)) if speaking else [()] * count
    said = {}
    for row in set(rows):
        fields = zip(speaking, row, strict=True)
        by_field = [said_by_field(title, cell.strip()) for (title, _), cell in fields]
        said[row] = tuple(itertools.chain.from_iterable(by_field))
    return [said[row] for row in rows]


def _note_bad_rows(table: Table, bad: NDArray[np.bool_]) -> list[str]:
    """Add a fault for each row with a cell that is no number. Returns the text of those that have no number at all."""
    footnotes: list[str] = []
    for k in np.flatnonzero(bad.any(1)).tolist():
        cells = [cell.strip() for cell in table.numbers[k].split("\0")]
        column = int(bad[k].argmax())
        holds = f"holds {excerpt(cells[column])}, which is not a number" if cells[column] else "is empty"
        table.faults.append(f"{table.place(k, column)} {holds}.")
        if bad[k].all() and len(footnotes) < MOST_FOOTNOTES:
            footnotes.append(" ".join([*table.others[k], *cells]))
    return footnotes


def read_columns(table: Table, semicolons: bool) -> Content:
    indices = [(int(match[2]), int(match[3])) for match in table.constants]
    for i, j in indices:
        if indices.count((i, j)) > 1:
            raise at_line(table.header_line, f"there are two columns for C{i}{j}.")
    said = table.said + _said_by_header(table)
    mark = _mark(table, semicolons)
    count = len(table.lines)
    values = values_of(table.numbers, mark)
    bad = np.isnan(values)
    footnotes = _note_bad_rows(table, bad)
    kept = np.flatnonzero(~bad.any(1)).tolist()
    if not kept:
        raise ReadError(table.faults[0])
    if table.constant_lines is None:
        end = len(kept) - summaries.count_closing_statistics(values[kept])
        table.notes += [summaries.note_on(table.lines[k]) for k in kept[end:]]
        del kept[end:]

    axes = [1, 2, 6] if is_plane(indices) else [1, 2, 3, 4, 5, 6]
    matrices = np.full((len(kept), len(axes), len(axes)), np.nan)
    matrices[:, [axes.index(i) for i, _ in indices], [axes.index(j) for _, j in indices]] = values[kept]
    columns: list[tuple[str, Sequence[str]]] = list(zip(table.titles, zip(*table.others, strict=True), strict=True))
    all_names = _names(table, columns)
    names = [all_names[k] for k in kept]
    by_rows = _said_by_rows(columns, count)
    each = [by_rows[k] for k in kept]
    lines = [table.lines[k] for k in kept]

    notes = []
    if any((j, i) not in indices for i, j in indices):
        notes.append("mirrored the triangle that the columns give")
    numeric = [title or "one with no title" for title, cells in columns if _holds_numbers(cells, mark)]
    if numeric:
        notes.append(f"left out the other columns of numbers: {', '.join(numeric[:_MOST_NAMED])}")
    if mark == ",":
        notes.append("read commas as decimal marks")
    statements = said + said_of_all(each) + statements_in((), footnotes)
    return Content(
        torch.from_numpy(matrices),
        is_stiffness=True,
        names=names,
        statements=statements,
        notes=notes + table.notes,
        place=lambda k, _: f"line {lines[k]}",
        gaps="unknown",
        symmetries=symmetries_of(each),
        faults=table.faults,
    )
