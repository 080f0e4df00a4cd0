"""Many materials in a CSV file, with a column for each constant."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import torch

from torchbiq.io.content import Content, symmetric_batch
from torchbiq.io.limits import ReadError, at_line
from torchbiq.io.text import decimal_mark, number, plain, unit_in

_COLUMN = re.compile(r"c[ _]?\{?([1-6])[,_]?([1-6])\}?(?:[\W_].*)?", re.I)
NAME_KEYS = ("name", "materialid", "material", "compound", "formulapretty", "prettyformula", "formula", "id")


def plain_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _header(text: str) -> tuple[int, str] | None:
    """The index of the line that names the columns C11 and on, and its delimiter."""
    for index, line in enumerate(text[: 2**16].split("\n")[:100]):
        for delimiter in ";\t,| ":
            cells = [cell.strip(' "') for cell in line.split(delimiter)]
            found = {match.groups() for match in map(_COLUMN.fullmatch, cells) if match}
            if len(found) >= 3 and sum(i == j for i, j in found) >= 2 and not any(number(cell) for cell in cells):
                return index, delimiter
    return None


def _columns(header: list[str], line: int) -> tuple[dict[int, tuple[int, int]], int]:
    """The entry that each column holds, and the size of the matrix."""
    places: dict[int, tuple[int, int]] = {}
    for column, match in enumerate(map(_COLUMN.fullmatch, header)):
        if match:
            if (int(match[1]), int(match[2])) in places.values():
                raise at_line(line, f"there are two columns for C{match[1]}{match[2]}.")
            places[column] = int(match[1]), int(match[2])
    present = set(places.values())
    axes = [1, 2, 6] if {axis for pair in present for axis in pair} == {1, 2, 6} else [1, 2, 3, 4, 5, 6]
    missing = [
        f"C{i}{j}" for i, j in itertools.combinations_with_replacement(axes, 2) if not {(i, j), (j, i)} & present
    ]
    if missing:
        raise IncompleteHeaderError(
            f"line {line}: the header lacks {', '.join(missing)}. Give all 36 columns or the upper 21, zeros included."
        )
    return {column: (axes.index(i), axes.index(j)) for column, (i, j) in places.items()}, len(axes)


def _records(text: str, skipped: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text.split("\n", skipped)[-1]), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cell.strip("-: ") for cell in cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield reader.line_num + skipped, cells
    except csv.Error as error:
        raise at_line(reader.line_num + skipped, f"{error}.") from None


class IncompleteHeaderError(ReadError):
    """A line names some constants but not all, so it may be a matrix's title rather than a table's header."""


def read_table(text: str) -> Content | None:
    """A material for each row under a header C11 to C66; None if the text has no such header."""
    found = _header(text)
    if found is None:
        return None
    (header_line, header), *records = _records(text, *found)
    places, size = _columns(header, header_line)
    footers = []
    while records and plain_key(records[-1][1][0]) in ("total", "sum", "grandtotal", "average", "mean"):
        footers.append(f"left out line {records.pop()[0]}, a summary row")
    if not records:
        raise at_line(header_line, "no rows follow the header.")
    for line, cells in records:
        if len(cells) <= max(places) or any(cells[len(header) :]):
            raise at_line(line, f"this row has {len(cells)} cells, but the header has {len(header)}.")
    mark = decimal_mark(((line, plain(cells[c])) for line, cells in records for c in places), found[1] == ";")
    matrices = np.zeros((len(records), size, size))
    for index, (line, cells) in enumerate(records):
        for column, (i, j) in places.items():
            value = number(plain(cells[column]), mark)
            if value is None:
                raise at_line(line, f"column {header[column]} holds {cells[column][:40]!r}, which is not a number.")
            matrices[index, i, j] = value
    mirrored = [(i, j) for i, j in places.values() if (j, i) not in places.values()]
    for i, j in mirrored:
        matrices[:, j, i] = matrices[:, i, j]
    matrices, notes = symmetric_batch(matrices, lambda index: f"line {records[index][0]}")
    notes += ["mirrored the triangle that the columns give"] * bool(mirrored) + ["read commas as decimal marks"] * (
        mark == ","
    )
    others = [column for column in range(len(header)) if column not in places]
    titled = [column for key in NAME_KEYS for column in others if plain_key(header[column]) == key]
    worded = [
        c for c in others if any(c < len(cells) and cells[c] and number(cells[c]) is None for _, cells in records)
    ]
    naming = (titled + worded + [len(header)])[0]
    names = [(cells[naming] if naming < len(cells) else "") or f"line {line}" for line, cells in records]
    units = {unit_in(header[column]) for column in places} - {None}
    if len(units) > 1:
        raise at_line(header_line, "the columns are in different units; convert them to one.")
    unit = units.pop() if units else unit_in("\n".join(text[: 2**16].split("\n")[: found[0]]))
    return Content(torch.from_numpy(matrices), True, names=names, unit=unit, notes=notes + footers)
