"""A text table of plain numbers, whose rows the caller gives a shape: samples, or the rows of a flat matrix."""

import csv
import itertools
import math
import re

import numpy as np
import torch

from torchbiq.io.content import Content
from torchbiq.io.limits import ReadError, at_line, excerpt
from torchbiq.io.options import Options
from torchbiq.io.parsing.text import decimal_mark, number, plain
from torchbiq.io.readers.tables.columns import values_of
from torchbiq.io.readers.tables.split import header_cells

_LABEL_TITLE = re.compile(r"|#|date(?:time)?|time(?:stamp)?|year|month|week|day|index|id|row|unnamed: 0", re.I)
_ROWS_AHEAD = 200  # that show the delimiter and the decimal mark

Row = tuple[int, list[str]]  # a line's number and its cells


def _is_number(cell: str) -> bool:
    return number(cell) is not None or number(cell, ",") is not None


def _is_numeric(cells: list[str]) -> bool:
    return 2 * sum(map(_is_number, cells)) > len(cells)


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The one that gives the most numbers. A semicolon or a tab goes before a comma, which may mark decimals."""

    def count(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in lines)
        return sum(len(cells) for cells in rows if len(cells) > 1 and _is_numeric(cells))

    return next((delimiter for delimiter in ";\t" if count(delimiter)), max(" ,", key=count))


def _table(text: str) -> tuple[list[str], list[Row], str, list[str]]:
    """The titles, the rows from the first numeric one to the last, the delimiter, and notes."""
    lines = [(line, whole) for line, whole in enumerate(plain(text).split("\n"), 1) if whole.strip(" \t,;")]
    delimiter = _delimiter([whole for _, whole in lines[:_ROWS_AHEAD]])
    rows = [(line, _split(whole, delimiter)) for line, whole in lines]

    def is_data(row: Row) -> bool:
        return _is_numeric(row[1]) and not row[1][0].startswith(("#", "%"))

    first = next((place for place, row in enumerate(rows) if is_data(row)), None)
    if first is None:
        raise ReadError("it holds no rows of numbers.")
    cells = rows[first][1]
    counting = [str(column) for column in range(len(cells))]
    if first + 1 < len(rows) and cells in (counting, ["", *counting[:-1]]):  # pandas numbers its columns
        first += 1
    last = next(place for place in reversed(range(len(rows))) if is_data(rows[place]))
    titles = header_cells(rows[first - 1][1], delimiter) if first else []
    notes = [f"left out the text from line {rows[last + 1][0]} on"] if last + 1 < len(rows) else []
    body = [row for row in rows[first : last + 1] if not row[1][0].startswith(("#", "%"))]
    return titles[-len(body[0][1]) :], body, delimiter, notes


def _is_label(title: str | None, cells: list[str]) -> bool:
    """Whether a column names the rows: by its title, by words, or by counting upward."""
    if (title is not None and _LABEL_TITLE.fullmatch(title)) or not any(map(_is_number, cells)):
        return True
    values = [value for value in map(number, cells) if value is not None]
    if len(cells) <= 2 or len(values) < len(cells):
        return False
    return all(a < b for a, b in itertools.pairwise(values))


def _used_columns(titles: list[str], rows: list[Row], widths: tuple[int, ...]) -> range:
    """Those that are left, of one of these widths, once labels are dropped from either end."""
    width = len(rows[0][1])

    def column(place: int) -> list[str]:
        return [cells[place] for _, cells in rows]

    def title(place: int) -> str | None:
        return titles[place] if len(titles) == width else None

    stop = width
    while stop > 1 and not any(map(_is_number, column(stop - 1))):
        stop -= 1
    start = 0
    while stop - start > 1 and (stop - start not in widths or title(start) is not None):
        is_needed = stop - start in widths  # then only its title makes a column a label
        if not _is_label(title(start), ["0"] if is_needed else column(start)):
            break
        start += 1
    if stop - start not in widths:
        raise at_line(
            rows[0][0],
            f"this row has {stop - start} numbers beside its labels, but the shape needs {widths[0]}. "
            "Check the shape, or remove the other columns.",
        )
    return range(start, stop)


def read_rows(text: str, options: Options) -> Content:
    """`(rows, columns)`, without a header or the columns that label the rows."""
    titles, rows, delimiter, notes = _table(text)
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise at_line(line, f"this row has {len(cells)} cells, but line {rows[0][0]} has {width}.")

    if options.shape is None:
        widths: tuple[int, ...] = (len(rows),)
    elif options.axes_first:  # each column is a sample, so only words tell a label
        widths = (sum(map(_is_number, rows[0][1])),)
    else:
        widths = (math.prod(options.shape), math.prod(options.shape) ** 2)
    used = _used_columns(titles, rows, widths)
    dropped = []
    for place in range(width):
        if place not in used:
            has_title = len(titles) == width and titles[place]
            dropped.append(titles[place] if has_title else str(place + 1))
    if dropped:
        notes.append(f"left out the columns that label the rows: {', '.join(dropped)}")

    ahead = ((line, cell) for line, cells in rows[:_ROWS_AHEAD] for cell in cells[used.start : used.stop])
    mark = decimal_mark(ahead, semicolons=delimiter == ";")
    if mark == ",":
        notes.append("read commas as decimal marks")
    joined = ["\0".join(cells[used.start : used.stop]) for _, cells in rows]
    values = values_of(joined, mark)
    bad = np.argwhere(~np.isfinite(values))
    if len(bad):
        row, column = bad[0]
        line, cells = rows[row]
        raise at_line(line, f"column {used[column] + 1} holds {excerpt(cells[used[column]])}, which is not a number.")
    return Content(torch.from_numpy(values), notes=notes)
