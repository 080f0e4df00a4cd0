"""Many materials in a CSV file, with a column for each constant or a whole matrix in a cell."""

import contextlib
import csv
import io
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchbiq.io.content import Content, File, Matrix
from torchbiq.io.gather import NAME_KEYS, Said, is_plane, may_speak, said_by_field, said_of_all, symmetries_of
from torchbiq.io.limits import ReadError, at_line
from torchbiq.io.readers.documents import parse, require_shallow
from torchbiq.io.readers.matrix import read_matrix
from torchbiq.io.readers.records import name_of, rank_of, read_records
from torchbiq.io.statements import Statement, quoted, statements_in
from torchbiq.io.text import decimal_mark, number, plain, plain_key
from torchbiq.io.units import unit_named

_COLUMN = re.compile(r"([cs])[ _]?\{?([1-6])[,_]?([1-6])\}?((?:[\W_].*)?)", re.I)
_MATRIX_CELL = re.compile(r"\s*(?:array\()?(?:[\[(]\s*[\[(]|\{\s*['\"]|\[[^\]]*;)")
_SUMMARIES = ("total", "sum", "grandtotal", "average", "mean")


@dataclass
class _Table:
    header: list[str]
    header_line: int
    rows: list[list[str]]
    lines: list[int]
    said: list[Statement]  # by the lines around it
    notes: list[str]
    faults: list[str]


def _constants(header: Sequence[str]) -> dict[int, re.Match[str]]:
    """The columns such as C11; those of a compliance only if there are no others."""
    found = {column: match for column, title in enumerate(header) if (match := _COLUMN.fullmatch(title))}
    return {column: match for column, match in found.items() if match[1] in "cC"} or found


def _names_constants(cells: list[str]) -> bool:
    found = {match.group(2, 3) for match in _constants(cells).values()}
    enough = len(found) >= 3 and sum(i == j for i, j in found) >= 2
    enough |= found in ({("1", "1"), ("1", "2")}, {("1", "1"), ("4", "4")}) and len(cells) <= 4
    return enough and all(number(cell) is None and "=" not in cell for cell in cells)


def _header(text: str, key: str | None) -> tuple[int, str] | None:
    """The index of the line that names the columns, and its delimiter."""
    lines = text[: 2**16].split("\n")[:100]
    for index, line in enumerate(lines):
        for delimiter in ";\t,| ":
            cells = [cell.strip(' "') for cell in line.split(delimiter)]
            words = [cell for cell in cells if cell and not _COLUMN.fullmatch(cell)]
            sentence = delimiter == " " and len(words) > 2 and len(_constants(cells)) < 9
            if _names_constants(cells) and not sentence:
                return index, delimiter
            below = "\n".join(lines[index + 1 : index + 9])
            if (
                delimiter in ";\t,"
                and (len(cells) > 1 or re.match(r'\s*"\[', below))
                and any(c == key or rank_of(c) is not None for c in cells)
            ):
                with contextlib.suppress(csv.Error):
                    for row in csv.reader(io.StringIO(below), delimiter=delimiter, skipinitialspace=True):
                        if len(row) == len(cells) and any(_MATRIX_CELL.match(c) and len(c) > 20 for c in row):
                            return index, delimiter
    return None


def is_table(text: str, key: str | None) -> bool:
    found = _header(text, key)
    if found is None:
        return False
    if len(_constants([cell.strip(' "') for cell in text[: 2**16].split("\n")[found[0]].split(found[1])])) < 21:
        with contextlib.suppress(ReadError):  # a line that names a few constants may be a matrix's title
            return read_matrix(text).data.shape != (6, 6)
    return True


def recognises(file: File) -> bool:
    return is_table(file.text, file.key)


def _split(text: str, skipped: int, delimiter: str) -> _Table:
    *title, body = text.split("\n", skipped)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    lines, comments, notes, faults = [], [], [], []
    try:
        for cells in reader:
            start = cells[0].strip("-: \t") if cells else ""
            if start.startswith("#") and rows and (len(cells) < len(rows[0]) or not any(cells[1:])):
                comments.append(delimiter.join(cells))
            elif start or any(cell.strip("-: \t") for cell in cells):
                rows.append(cells)
                lines.append(reader.line_num + skipped)
    except csv.Error as error:
        raise at_line(reader.line_num + skipped, f"{error}.") from None
    header, header_line = [cell.strip() for cell in rows.pop(0)], lines.pop(0)
    while rows and plain_key(rows[-1][0]) in _SUMMARIES:
        rows.pop()
        notes.append(f"left out line {lines.pop()}, a summary row")
    if not rows:
        raise at_line(header_line, "no rows follow the header.")
    width, needed = len(header), max(_constants(header), default=len(header) - 1) + 1
    for k in [k for k, cells in enumerate(rows) if len(cells) != width]:
        if len(rows[k]) < needed or any(map(str.strip, rows[k][width:])):
            faults.append(f"line {lines[k]}: this row has {len(rows[k])} cells, but the header has {width}.")
            comments += [delimiter.join(rows[k])] * (len(comments) < 100)  # it may be a footnote
            lines[k] = 0
        rows[k] = (rows[k] + [""] * width)[:width]
    if faults:
        rows, lines = [cells for cells, line in zip(rows, lines, strict=True) if line], list(filter(None, lines))
    if not rows:
        raise ReadError(faults[0])
    return _Table(header, header_line, rows, lines, statements_in(title, comments), notes, faults)


def _numbers(cells: Sequence[str], mark: str) -> Matrix:
    """A column's values, with NaN for a cell that is no number."""
    joined = "\n".join(cells)
    # float() is several times faster than `number`, but also takes 1_000 and "nan".
    if joined.isascii() and "_" not in joined and not (mark == "," and "." in joined):
        with contextlib.suppress(ValueError):
            decimal = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            values = np.fromiter(map(float, decimal), np.float64, len(cells))
            if np.isfinite(values).all():
                return values
    known = {cell: number(plain(cell).strip(), mark) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=np.float64)


def _said_by_header(table: _Table, constants: dict[int, re.Match[str]]) -> list[Statement]:
    """What the titles of the columns say, and a row of units below them, which is taken out."""
    suffixes = {re.sub(r"^ ?/", " in ", match[4]): match[0] for match in constants.values() if match[4]}
    said = [
        Statement(s.topic, s.value, quoted(title), s.weak)
        for suffix, title in suffixes.items()
        for s in statements_in([f"C {suffix}"])
    ]
    if len(table.rows) > 1 and all(unit_named(table.rows[0][column]) for column in constants):
        units, _ = table.rows.pop(0), table.lines.pop(0)
        said += [statement for column in constants for statement in said_by_field("unit", units[column])]
    first = next(iter(constants.values()))
    return said + [Statement("quantity", "compliance", f"the column {quoted(first[0])}")] * (first[1] in "sS")


def _names(table: _Table, others: dict[int, Sequence[str]]) -> list[str]:
    titled = [column for key in NAME_KEYS for column in others if plain_key(table.header[column]) == key]
    worded = (c for c, cells in others.items() if any(cell.strip() and number(cell.strip()) is None for cell in cells))
    naming = titled[0] if titled else next(worded, None)
    cells = others[naming] if naming is not None else [""] * len(table.lines)
    return [cell.strip() or f"line {line}" for cell, line in zip(cells, table.lines, strict=True)]


def _said_by_rows(table: _Table, others: dict[int, Sequence[str]]) -> list[Said]:
    speaking = {table.header[c]: cells for c, cells in others.items() if may_speak(table.header[c], "\n".join(cells))}
    rows = list(zip(*speaking.values(), strict=True)) if speaking else [()] * len(table.rows)
    said = {
        row: tuple(s for title, cell in zip(speaking, row, strict=True) for s in said_by_field(title, cell.strip()))
        for row in set(rows)
    }
    return [said[row] for row in rows]


def _by_columns(table: _Table, constants: dict[int, re.Match[str]], semicolons: bool) -> Content:
    indices = [(int(match[2]), int(match[3])) for match in constants.values()]
    for i, j in (index for index in indices if indices.count(index) > 1):
        raise at_line(table.header_line, f"there are two columns for C{i}{j}.")
    axes, said = [1, 2, 6] if is_plane(indices) else [1, 2, 3, 4, 5, 6], _said_by_header(table, constants)
    columns = list(zip(*table.rows, strict=True))
    with_commas = any("," in "".join(columns[column]) for column in constants)
    cells = (
        (line, plain(row[c]).strip()) for line, row in zip(table.lines, table.rows, strict=True) for c in constants
    )
    mark = decimal_mark(cells, semicolons) if with_commas else "."
    entries = np.full((len(axes), len(axes), len(table.rows)), np.nan)
    bad: dict[int, str] = {}
    for column, (i, j) in zip(constants, indices, strict=True):
        entries[axes.index(i), axes.index(j)] = values = _numbers(columns[column], mark)
        for k in np.flatnonzero(np.isnan(values)).tolist():
            cell = columns[column][k].strip()
            holds = f"holds {cell[:40]!r}, which is not a number" if cell else "is empty"
            bad.setdefault(k, f"line {table.lines[k]}: column {table.header[column]} {holds}.")
    faults = table.faults + [bad[k] for k in sorted(bad)]
    kept = [k for k in range(len(table.rows)) if k not in bad]
    if not kept:
        raise ReadError(faults[0])
    others: dict[int, Sequence[str]] = {
        column: cells for column, cells in enumerate(columns) if column not in constants
    }
    names, by_rows = _names(table, others), _said_by_rows(table, others)
    footnotes = [
        " ".join(table.rows[k])
        for k in list(bad)[:100]
        if not any(table.rows[k][c].strip() for c in list(constants)[1:])
    ]
    each, lines = [by_rows[k] for k in kept], [table.lines[k] for k in kept]
    notes = ["mirrored the triangle that the columns give"] * any((j, i) not in indices for i, j in indices)
    return Content(
        torch.from_numpy(entries.transpose(2, 0, 1)[kept]),
        is_stiffness=True,
        names=[names[k] for k in kept],
        statements=table.said + said + said_of_all(each) + statements_in((), footnotes),
        notes=notes + ["read commas as decimal marks"] * (mark == ",") + table.notes,
        place=lambda k, _: f"line {lines[k]}",
        gaps="unknown",
        symmetries=symmetries_of(each),
        faults=faults,
    )


def _parsed(cell: str) -> Any:
    """A matrix or a dictionary of them, as JSON, Python, NumPy or MATLAB print it."""
    text = re.sub(r"(?:np\.)?array\(([^()]*)\)", r"\1", plain(cell).strip()).translate(str.maketrans("()'", '[]"'))
    require_shallow(text)
    text = re.sub(r"\bNone\b|\bnan\b", "null", f"[{text.replace(';', '], [')}]" if ";" in text else text)
    text = re.sub(r"(?<=\d)\.(?!\d)", "", text)
    return parse(re.sub(r"(?<=[\d\]])\s+(?=[-\d\[])", ", ", text))


def _records(table: _Table, key: str | None) -> Iterator[tuple[str, str, Any, Said]]:
    wanted = [
        column
        for column, title in enumerate(table.header)
        if (title == key or rank_of(title) is not None) and any(_MATRIX_CELL.match(row[column]) for row in table.rows)
    ]
    best = min(wanted, key=lambda column: -1 if table.header[column] == key else rank_of(table.header[column]) or 0)
    for line, row in zip(table.lines, table.rows, strict=True):
        record: dict[str, Any] = {title: cell.strip() for title, cell in zip(table.header, row, strict=True)}
        for column in wanted:
            with contextlib.suppress(json.JSONDecodeError):
                record[table.header[column]] = _parsed(row[column])
        if isinstance(record[table.header[best]], list | dict):
            name = name_of(record) or (row[0].strip() if 0 not in wanted else "") or f"line {line}"
            yield name, f"line {line}", record, tuple(table.said)
        else:
            table.faults.append(
                f"line {line}: column {table.header[best]} holds {row[best][:40]!r}, which is no matrix."
            )


def read_table(text: str, key: str | None) -> Content:
    found = _header(text, key)
    if found is None:
        raise ReadError("it has no header that names columns C11 to C66, or a column of matrices such as `stiffness`.")
    table = _split(text, *found)
    if _names_constants(table.header):
        return _by_columns(table, _constants(table.header), found[1] == ";")
    if not any(
        (t == key or rank_of(t) is not None) and any(_MATRIX_CELL.match(r[c]) for r in table.rows)
        for c, t in enumerate(table.header)
    ):
        raise at_line(
            table.header_line, "no column under this header holds constants or matrices; name one with --key."
        )
    content = read_records(_records(table, key), key, table.faults)
    content.notes += table.notes
    return content


def read(file: File) -> Content:
    return read_table(file.text, file.key)
