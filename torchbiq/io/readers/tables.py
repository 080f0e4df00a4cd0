"""CSV: finds the header of a table of materials, which `columns` or `cells` then reads."""

import contextlib
import csv
import io
import re

from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError
from torchbiq.io.readers.cells import MATRIX_CELL, read_cells
from torchbiq.io.readers.columns import read_columns
from torchbiq.io.readers.matrix import read_matrix
from torchbiq.io.readers.records import rank_of
from torchbiq.io.table import COLUMN, constants_in, split_table
from torchbiq.io.text import number


def _names_constants(cells: list[str]) -> bool:
    found = {match.group(2, 3) for match in constants_in(cells).values()}
    enough = len(found) >= 3 and sum(i == j for i, j in found) >= 2
    enough |= found in ({("1", "1"), ("1", "2")}, {("1", "1"), ("4", "4")}) and len(cells) <= 4
    return enough and all(number(cell) is None and "=" not in cell for cell in cells)


def _has_matrices(rows: str, delimiter: str, width: int) -> bool:
    with contextlib.suppress(csv.Error):
        if width > 1 or re.match(r'\s*"\[', rows):
            return any(
                len(row) == width and any(MATRIX_CELL.match(cell) and len(cell) > 20 for cell in row)
                for row in csv.reader(io.StringIO(rows), delimiter=delimiter, skipinitialspace=True)
            )
    return False


def _header(text: str, key: str | None) -> tuple[int, str] | None:
    """The index of the line that names the columns, and its delimiter."""
    lines = text[: 2**16].split("\n")[:100]
    for index, line in enumerate(lines):
        for delimiter in ";\t,| ":
            cells = [cell.strip(' "') for cell in line.split(delimiter)]
            words = [cell for cell in cells if cell and not COLUMN.fullmatch(cell)]
            sentence = delimiter == " " and len(words) > 2 and len(constants_in(cells)) < 9
            if _names_constants(cells) and not sentence:
                return index, delimiter
            parts = delimiter in line or not re.search("[;\t,]", line)
            titled = parts and delimiter in ";\t," and any(cell == key or rank_of(cell) is not None for cell in cells)
            if titled and _has_matrices("\n".join(lines[index + 1 :]), delimiter, len(cells)):
                return index, delimiter
    return None


def is_table(text: str, key: str | None) -> bool:
    found = _header(text, key)
    if found is None:
        return False
    if len(constants_in([cell.strip(' "') for cell in text[: 2**16].split("\n")[found[0]].split(found[1])])) < 21:
        with contextlib.suppress(ReadError):  # a line that names a few constants may be a matrix's title
            return read_matrix(text).data.shape != (6, 6)
    return True


def recognises(file: File) -> bool:
    return is_table(file.text, file.key)


def read_table(text: str, key: str | None) -> Content:
    found = _header(text, key)
    if found is None:
        raise ReadError("it has no header that names columns C11 to C66, or a column of matrices such as `stiffness`.")
    table = split_table(text, *found)
    return read_columns(table, found[1] == ";") if table.constants else read_cells(table, key)


def read(file: File) -> Content:
    return read_table(file.text, file.key)
