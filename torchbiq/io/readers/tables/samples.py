"""A text table of plain numbers, whose rows the caller gives a shape: samples, or the rows of a flat matrix."""

import csv
import itertools
import math
import re

import numpy as np
import torch

from torchbiq.io.content import Content, Matrix
from torchbiq.io.limits import ReadError, at_line, excerpt
from torchbiq.io.options import Options
from torchbiq.io.parsing.text import CELL_ERROR, decimal_mark, number, plain, with_cells_unbroken
from torchbiq.io.readers.tables import summaries
from torchbiq.io.readers.tables.columns import values_of
from torchbiq.io.readers.tables.split import header_cells

_LABEL_TITLE = re.compile(r"|#|date(?:time)?|time(?:stamp)?|year|month|week|day|index|id|row|unnamed: 0", re.I)
_CORNER = re.compile(
    r"(?:sample|name|label|subject|trial|specimen|wave(?:length|number)|frequency)s?(?:[\W_]\D*)?", re.I
)
_ROWS_AHEAD = 200  # that show the delimiter and the decimal mark
_FEWEST_TITLES = 3  # fewer numbers often run one way by chance
_FAR_OUT = 10  # a sample is seldom this many times as far from the others' centre as any of them
_EVEN = 1e-6  # of a step between two titles: what printing them may do to it
_MOST_NOTED = 8  # summary rows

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

    return next((delimiter for delimiter in ";\t" if count(delimiter)), max(", ", key=count))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "%")) and not re.fullmatch(rf"{CELL_ERROR}|#\d+", cells[0])


def _is_data(row: Row) -> bool:
    return _is_numeric(row[1]) and not _is_comment(row[1])


def _values_in(cells: list[str]) -> list[float]:
    values = (number(cell) if number(cell) is not None else number(cell, ",") for cell in cells)
    return [value for value in values if value is not None]


def _runs_one_way(values: Matrix) -> bool:
    steps = np.diff(values)
    return len(values) >= _FEWEST_TITLES and bool((steps > 0).all() or (steps < 0).all())


def _has_header_corner(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers begins as a header does, and unlike the rows below."""
    labels = [row[0] for row in below]
    if all(len(row) == len(cells) + 1 for row in below):  # R writes no corner at all
        return not any(map(_is_number, labels)) or _runs_one_way(np.array(_values_in(labels)))
    if _is_number(cells[0]) or cells[0] in labels or not all(labels):
        return False
    if _LABEL_TITLE.fullmatch(cells[0]) or _CORNER.fullmatch(cells[0]):
        return True
    are_numbered = not re.search(r"\d", cells[0]) and all(re.search(r"\d", label) for label in labels)
    return are_numbered and _runs_one_way(np.array(_values_in(cells)))


def _table(text: str) -> tuple[list[str], list[Row], str, list[str]]:
    """The titles, the rows from the first numeric one to the last, the delimiter, and notes."""
    numbered = enumerate(with_cells_unbroken(plain(text)).split("\n"), 1)
    lines = [(line, whole) for line, whole in numbered if whole.strip(" \t,;")]
    delimiter = _delimiter([whole for _, whole in lines[:_ROWS_AHEAD]])
    rows = [(line, _split(whole, delimiter)) for line, whole in lines]

    first = next((place for place, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ReadError("it holds no rows of numbers.")
    last = next(place for place in reversed(range(len(rows))) if _is_data(rows[place]))
    notes = [f"left out the text from line {rows[last + 1][0]} on"] if last + 1 < len(rows) else []
    body = [row for row in rows[first : last + 1] if not _is_comment(row[1])]
    titles = header_cells(rows[first - 1][1], delimiter) if first else []

    line, cells = body[0]
    counting = [str(column) for column in range(len(cells))]
    by_pandas = cells in (counting, ["", *counting[:-1]])
    below = [cells for _, cells in body[1:_ROWS_AHEAD]]
    is_titled = len(titles) >= len(cells) and any(titles[1:])
    if below and (by_pandas or (not is_titled and _has_header_corner(cells, below))):
        titles = body.pop(0)[1]
        notes.append(_note_on_header(line))
    return titles[-len(body[0][1]) :], body, delimiter, notes


def _note_on_header(line: int) -> str:
    return f"left out line {line}, a header of numbers"


def _without_labelled_summaries(rows: list[Row], notes: list[str]) -> list[Row]:
    """Among samples a subtotal does as much harm as a total, so these are sought in every row."""
    kept: list[Row] = []
    left_out = []
    for line, cells in reversed(rows):
        label = next(filter(None, cells), "")
        if not label[-1:].isdigit() and summaries.labels_a_summary(label, closes_table=not kept):
            left_out.append(line)
        else:
            kept.append((line, cells))
    if not kept:  # then they sum up something else, and are the data
        return rows
    notes += map(summaries.note_on, reversed(left_out[-_MOST_NOTED:]))
    if len(left_out) > _MOST_NOTED:
        notes.append(f"left out {len(left_out) - _MOST_NOTED} more summary rows")
    return kept[::-1]


def _begins_with_titles(values: Matrix) -> bool:
    """Whether the first row counts along an axis, such as wavelengths, and is unlike any sample."""
    first = values[0]
    others = values[1:_ROWS_AHEAD]
    if len(others) < _FEWEST_TITLES or not _runs_one_way(first):
        return False
    centre = np.median(others, 0)
    if np.abs(first - centre).max() > _FAR_OUT * np.abs(others - centre).max():
        return True
    steps = np.abs(np.diff(values[:_ROWS_AHEAD]))
    is_even = np.ptp(steps, axis=1) <= _EVEN * steps.max(1)
    resolution = np.diff(np.unique(others)).min(initial=math.inf)
    return bool(is_even[0] and not is_even[1:].any() and _FAR_OUT * resolution < steps[0, 0])


def _only_samples(values: Matrix, lines: list[int], notes: list[str]) -> Matrix:
    """Without a header of numbers, or closing statistics that have no label."""
    with np.errstate(all="ignore"):
        start = int(_begins_with_titles(values))
    stop = len(values) - summaries.count_closing_statistics(values[start:])
    notes += [*map(_note_on_header, lines[:start]), *map(summaries.note_on, lines[stop:])]
    return values[start:stop]


def _only_sample_columns(values: Matrix, titles: list[str], notes: list[str]) -> Matrix:
    """The same where each column is a sample."""
    stop = values.shape[1]
    while len(titles) == values.shape[1] and stop > 1 and summaries.labels_a_summary(titles[stop - 1], True):
        stop -= 1
    stop -= summaries.count_closing_statistics(values[:, :stop].T)
    if stop < values.shape[1]:
        notes.append(f"left out the last {values.shape[1] - stop} of the columns, which sum up the others")
    return values[:, :stop]


def _require_one_table(rows: list[Row]) -> None:
    width = len(rows[0][1])
    for line, cells in rows:
        if not any(map(_is_number, cells)):
            raise at_line(
                line,
                f"this row holds {excerpt(next(filter(None, cells), ''))}, and no number. If another table begins "
                "here, give each table a file or a sheet of its own; or else remove the row.",
            )
        if len(cells) != width:
            raise at_line(line, f"this row has {len(cells)} cells, but line {rows[0][0]} has {width}.")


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
    """`(rows, columns)`, without a header, summaries, or the columns that label the rows."""
    titles, rows, delimiter, notes = _table(text)
    rows = _without_labelled_summaries(rows, notes)
    _require_one_table(rows)
    width = len(rows[0][1])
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
    is_flat_matrix = options.shape is None or (len(values) == len(used) and options.kind != "samples")
    if options.axes_first and not is_flat_matrix:
        values = _only_sample_columns(values, titles[used.start : used.stop] if len(titles) == width else [], notes)
    elif not is_flat_matrix:
        values = _only_samples(values, [line for line, _ in rows], notes)
    return Content(torch.from_numpy(values), notes=notes)
