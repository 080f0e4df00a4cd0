"""A table with a row for each constant and a column for each material, turned the usual way round."""

import csv
import io
from collections.abc import Sequence

from torchbiq.io.limits import MAX_MATRIX_TEXT, at_line
from torchbiq.io.metadata.patterns import UNCERTAINTY
from torchbiq.io.metadata.statements import statements_in
from torchbiq.io.metadata.units import unit_named
from torchbiq.io.parsing.text import number
from torchbiq.io.readers.tables.split import (
    Table,
    constant_named,
    constants_in,
    header_cells,
    names_constants,
    split_table,
)

_FEWEST_COLUMNS = 3  # the names and two materials; one material is a list of entries


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    elif delimiter == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
    cells = header_cells(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []), delimiter)
    return cells if any(cell.strip("-: ") for cell in cells) else []  # a rule under a header is no row


def _block(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """The rows of the constants and their neighbours of the same width, the header first; or none."""
    named = [line for line, cells in rows.items() if len(cells) > 1 and constant_named(cells[0])]
    if not names_constants([rows[line][0] for line in named]) or len(rows[named[0]]) < _FEWEST_COLUMNS:
        return {}
    width = len(rows[named[0]])
    lines = list(rows)
    first = lines.index(named[0])
    last = lines.index(named[-1])
    while first > 0 and len(rows[lines[first - 1]]) == width:
        first -= 1
    while last + 1 < len(lines) and len(rows[lines[last + 1]]) == width and _holds_numbers(rows[lines[last + 1]]):
        last += 1
    block = {line: rows[line] for line in lines[first : last + 1]}

    # A header may lack the corner cell, or have a comment mark beside it.
    starts_with_numbers = _holds_numbers(block[lines[first]])
    above = rows[lines[first - 1]] if first > 0 and starts_with_numbers else []
    lacks_corner = len(above) == width - 1
    has_mark = len(above) == width + 1 and above[0] == "#"
    if lacks_corner or has_mark:
        return {lines[first - 1]: ["", *above[1 - width :]]} | block
    has_header = lines[first] != named[0]
    return block if has_header else {}


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Whether a number follows the row's label, with either decimal mark."""
    return any(number(cell, mark) is not None for cell in cells[1:] for mark in ".,")


def _table(block: dict[int, list[str]], other_lines: list[str]) -> Table | None:
    header_line, header = next(iter(block.items()))
    for line, cells in block.items():
        if len(cells) != len(header):
            raise at_line(line, f"this row has {len(cells)} cells, but the header has {len(header)}.")
    labels, *columns = zip(*block.values(), strict=True)
    constants = [row for row, label in enumerate(labels) if constant_named(label)]
    materials = []
    left_out = []
    units = []
    for column in columns:
        if all(unit_named(column[row]) for row in constants):
            units += [f"unit: {column[row]}" for row in constants]
        elif UNCERTAINTY.search(column[0]) or not _holds_numbers(["", *(column[row] for row in constants)]):
            left_out.append(column[0] or "one with no title")
        else:
            materials.append(column)
    if len(materials) < 2:
        return None

    turned = io.StringIO()
    csv.writer(turned, delimiter=";", lineterminator="\n").writerows([("name", *labels[1:]), *materials])
    table = split_table(turned.getvalue(), 0, ";")
    table.header_line = header_line
    table.lines = [header_line] * len(table.lines)
    table.constant_lines = [list(block)[row] for row in constants_in(labels)]
    table.said = statements_in([*other_lines[: header_line - 1], " ".join(header), *units], other_lines[header_line:])
    table.notes.append("took each column as a material")
    if left_out:
        table.notes.append(f"left out the columns {', '.join(left_out)}")
    return table


def transposed_table(text: str) -> tuple[Table, str] | None:
    """The table and its delimiter, if the text holds one with two or more materials under a header."""
    if len(text) > MAX_MATRIX_TEXT:
        return None
    lines = text.split("\n")
    for delimiter in ";\t,| ":
        every = {line: _cells(whole, delimiter) for line, whole in enumerate(lines, 1)}
        rows = {line: cells for line, cells in every.items() if cells}
        block = _block(rows)
        if block:
            others = ["" if line in block else whole for line, whole in enumerate(lines, 1)]
            table = _table(block, others)
            return None if table is None else (table, delimiter)
    return None
