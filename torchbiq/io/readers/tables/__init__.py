"""CSV and other delimited tables.

This file finds the header of a table of materials. `split` cuts the text there, `transposed` turns it if the materials
are columns, and `columns` or `cells` reads it. `samples` reads tables of plain numbers. `summaries` serves both.
"""

import contextlib
import csv
import io
import re

from torchbiq.io.content import HEAD_BYTES, Content, File
from torchbiq.io.limits import ReadError
from torchbiq.io.parsing.text import number, with_cells_unbroken
from torchbiq.io.readers.matrix import read_matrix
from torchbiq.io.readers.records import rank_of
from torchbiq.io.readers.tables.cells import MATRIX_CELL, read_cells
from torchbiq.io.readers.tables.columns import read_columns
from torchbiq.io.readers.tables.split import constant_named, constants_in, header_cells, names_constants, split_table
from torchbiq.io.readers.tables.transposed import transposed_table

_HEADER_WITHIN = 100  # lines
_BESIDE_MATRICES = ";\t,"  # the delimiters of a table whose cells hold matrices
_ORTHOTROPIC_CONSTANTS = 9  # no sentence names so many
_ALL_CONSTANTS = 21  # nor does a matrix's title
_SHORTEST_MATRIX = 20  # characters; a shorter list in brackets is a direction or a range


def _is_sentence(cells: list[str], below: list[str]) -> bool:
    """Whether words that name a few constants are prose: they are many, and do not stand over numbers."""
    constants = constants_in(cells)
    if sum(constant_named(cell) is None for cell in cells) <= 2 or len(constants) >= _ORTHOTROPIC_CONSTANTS:
        return False
    row = next((line.split() for line in below if line.strip()), [])
    titles = cells[1:] if cells[0] == "#" else cells
    # A row that is one short is a table's all the same, to be refused as that.
    if len(titles) - len(row) not in (0, 1):
        return True
    under_constants = [row[column] for column in constants_in(titles) if column < len(row)]
    return any(number(cell) is None for cell in under_constants)


def _is_matrix_cell(cell: str) -> bool:
    return bool(MATRIX_CELL.match(cell)) and len(cell) > _SHORTEST_MATRIX


def _has_matrices(rows: str, delimiter: str, width: int) -> bool:
    with contextlib.suppress(csv.Error):
        if width > 1 or re.match(r'\s*"\[', rows):
            for row in csv.reader(io.StringIO(rows), delimiter=delimiter, skipinitialspace=True):
                if len(row) == width and any(map(_is_matrix_cell, row)):
                    return True
    return False


def _titles_matrices(line: str, cells: list[str], delimiter: str, key: str | None) -> bool:
    """Whether the line, cut into these cells, has the title of a column whose cells are whole matrices."""
    if delimiter not in _BESIDE_MATRICES:
        return False
    has_another = any(other in line for other in _BESIDE_MATRICES)
    if has_another and delimiter not in line:
        return False
    return any(cell == key or rank_of(cell) is not None for cell in cells)


def _header(text: str, key: str | None) -> tuple[int, str] | None:
    """The index of the line that names the columns, and its delimiter."""
    lines = text[:HEAD_BYTES].split("\n")[:_HEADER_WITHIN]
    for index, line in enumerate(lines):
        for delimiter in ";\t,| ":
            cells = header_cells(line.split(delimiter), delimiter)
            if names_constants(cells) and not (delimiter == " " and _is_sentence(cells, lines[index + 1 :])):
                return index, delimiter
            if not _titles_matrices(line, cells, delimiter, key):
                continue
            if _has_matrices("\n".join(lines[index + 1 :]), delimiter, len(cells)):
                return index, delimiter
    return None


def _with_header_in_one_line(text: str, key: str | None) -> str:
    """A title may be a quoted cell with a line break, as before its unit."""
    if '"' not in text[:HEAD_BYTES] or _header(text, key) is not None:
        return text
    return with_cells_unbroken(text[:HEAD_BYTES]) + text[HEAD_BYTES:]


def _holds_a_matrix(text: str) -> bool:
    """A line that names a few constants may be a matrix's title, and a column of them its labels."""
    try:
        return read_matrix(text).data.shape == (6, 6)
    except ReadError:
        return False


def is_table(text: str, key: str | None) -> bool:
    text = _with_header_in_one_line(text, key)
    found = _header(text, key)
    if found is None:
        try:
            return transposed_table(text) is not None and not _holds_a_matrix(text)
        except csv.Error:
            return False
    index, delimiter = found
    header_line = text[:HEAD_BYTES].split("\n")[index]
    header = header_cells(header_line.split(delimiter), delimiter)
    return len(constants_in(header)) >= _ALL_CONSTANTS or not _holds_a_matrix(text)


def recognises(file: File) -> bool:
    return is_table(file.text, file.key)


def read_table(text: str, key: str | None) -> Content:
    text = _with_header_in_one_line(text, key)
    found = _header(text, key)
    if found is not None:
        skipped, delimiter = found
        table = split_table(text, skipped, delimiter)
    elif (transposed := transposed_table(text)) is not None:
        table, delimiter = transposed
    else:
        raise ReadError("it has no header that names columns C11 to C66, or a column of matrices such as `stiffness`.")
    if table.constants:
        return read_columns(table, semicolons=delimiter == ";")
    return read_cells(table, key)


def read(file: File) -> Content:
    return read_table(file.text, file.key)
