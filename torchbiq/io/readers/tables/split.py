"""Splits a delimited text into its header, its rows and the words around them."""

import csv
import io
import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from torchbiq.io.limits import ReadError, at_line
from torchbiq.io.metadata.patterns import UNCERTAINTY
from torchbiq.io.metadata.statements import Statement, statements_in
from torchbiq.io.parsing.text import number, plain, without_markup
from torchbiq.io.readers.tables import summaries

# C11 or s_{12}; then perhaps what is held constant, as in the adiabatic C11S; and then perhaps a unit.
_OPENS = r"(?:[$*`~{}_]|\\\(|\\(?:math|text)[a-z]{0,6}(?=\{)){0,8}"  # Markdown's and LaTeX's markup
_CLOSES = r"(?:[$`~}]|\\\)|\*(?! ?\d)){0,8}"
_COLUMN = re.compile(rf"{_OPENS}([cs]) ?{_OPENS}([1-6])[,_]?([1-6]){_CLOSES}(?:\^?[STED])?((?:[\W_].*)?)", re.I | re.S)
_COMMENT_MARK = re.compile(r"[#%!]+|//")
_ROWS_AHEAD = 50  # that show what a header's first cell stands over
MOST_FOOTNOTES = 100  #: rows that are no data, and are searched for statements


@dataclass
class Table:
    """A header and the rows under it.

    Attributes:
        constants: the columns such as C11, as `constant_named` gives them.
        titles: of the other columns.
        numbers: each row's constants, joined by NUL. Millions of separate cells would cost more than parsing them.
        others: each row's other cells.
        said: by the lines around the rows.
        constant_lines: if the file has the table the other way round, the line of each constant.
    """

    header_line: int
    constants: list[re.Match[str]]
    titles: list[str]
    numbers: list[str] = field(default_factory=list)
    others: list[tuple[str, ...]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    said: list[Statement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    constant_lines: list[int] | None = None

    def place(self, row: int, constant: int) -> str:
        """Where a number stands in the file."""
        title = self.constants[constant][0]
        if self.constant_lines is None:
            return f"line {self.lines[row]}: column {title}"
        return f"line {self.constant_lines[constant]}: {title} of {self.others[row][0]!r}"

    def drop(self, row: int) -> int:
        """Take a row out, and return its line."""
        del self.numbers[row], self.others[row]
        return self.lines.pop(row)


def constant_named(title: str) -> re.Match[str] | None:
    """The letter, the two indices and the rest of a title such as `C11 (GPa)`. Its uncertainty is no constant."""
    found = _COLUMN.fullmatch(without_markup(title))
    return None if found is None or UNCERTAINTY.search(found[4]) else found


def constants_in(header: Sequence[str]) -> dict[int, re.Match[str]]:
    """The columns such as C11; those of a compliance only if there are no others."""
    found = {column: match for column, title in enumerate(header) if (match := constant_named(title))}
    found = {column: match for column, match in found.items() if match[1] in "cC"} or found
    return found if len(found) > 1 else {}


def names_constants(cells: Sequence[str]) -> bool:
    """Whether these titles name enough constants for a material."""
    found = {match.group(2, 3) for match in constants_in(cells).values()}
    enough = len(found) >= 3 and sum(i == j for i, j in found) >= 2
    enough |= found in ({("1", "1"), ("1", "2")}, {("1", "1"), ("4", "4")}) and len(cells) <= 4
    return enough and all(number(cell) is None and "=" not in cell for cell in cells)


def header_cells(cells: Sequence[str], delimiter: str) -> list[str]:
    """The titles of a header. A comment mark that stands alone is kept, since it may title a column."""
    titles = [plain(cell).strip().strip('"') for cell in cells]
    if delimiter == " ":  # the unit in `T (K)` is no column of its own
        titles = re.findall(r"[^\0]+(?:\0[(\[][^)\]]*[)\]])?", "\0".join(filter(None, titles)))
        titles = [title.replace("\0", " ") for title in titles]
    mark = _COMMENT_MARK.match(titles[0]) if titles else None
    if mark and mark.end() < len(titles[0]):
        titles[0] = titles[0][mark.end() :].strip()
    return titles


def _is_comment(cells: Sequence[str], width: int, delimiter: str) -> bool:
    if not cells or not cells[0].lstrip().startswith("#"):
        return False
    # A full row may be a material whose name starts with the mark.
    fills_row = len(cells) >= width and any(cells[1:])
    mark_stands_alone = delimiter == " " and cells[0] == "#"
    return mark_stands_alone or not fills_row


def _labels_rows(cells: Sequence[str]) -> bool:
    """Whether a column's cells are names, or whole numbers that count the rows."""
    if all(number(cell.strip()) is None for cell in cells):
        return True
    if not all(cell.strip().isdecimal() for cell in cells):
        return False
    counts = [int(cell) for cell in cells]
    if len(counts) == 1:
        return counts[0] <= 1
    return all(a < b for a, b in itertools.pairwise(counts))


def _mark_is_column(rows: list[list[str]], width: int, delimiter: str) -> bool:
    """Whether a header's leading `#` stands over row numbers. `numpy.savetxt` writes one that stands over nothing."""
    if delimiter not in " \t":
        return True
    rows = [row for row in rows if any(row) and not _is_comment(row, width, delimiter)]
    if not rows or len(rows[0]) != width:
        return False
    return _labels_rows([row[0] for row in rows if len(row) == width])


def _lines_of_cells(body: str, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        body = "\n".join(line.strip() for line in body.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num + skipped, cells
    except csv.Error as error:
        raise at_line(reader.line_num + skipped, f"{error}.") from None


def _note_or_refuse_short_rows(table: Table, short: dict[int, int], width: int, can_shift: bool) -> None:
    """Note the rows that end before the header does. Where a lost cell would have moved the others, refuse them."""
    if not short:
        return
    if not can_shift:
        table.notes.append(f"took the cells that are missing at the end of a row as empty, as on line {min(short)}")
        return
    for row in reversed(range(len(table.lines))):
        if table.lines[row] in short:
            table.drop(row)
    table.faults += [
        f"line {line}: this row has {count} cells, but the header has {width}." for line, count in short.items()
    ]


def split_table(text: str, skipped: int, delimiter: str) -> Table:
    """The table whose header follows `skipped` lines. A row of the wrong length becomes a fault."""
    *above, body = text.split("\n", skipped)
    rows = _lines_of_cells(body, delimiter, skipped)
    header_line, first_cells = next(rows)
    header = header_cells(first_cells, delimiter)
    if _COMMENT_MARK.fullmatch(header[0]):
        ahead = list(itertools.islice(rows, _ROWS_AHEAD))
        rows = itertools.chain(ahead, rows)
        if not _mark_is_column([cells for _, cells in ahead], len(header), delimiter):
            del header[0]

    width = len(header)
    constants = constants_in(header)
    rest = [column for column in range(width) if column not in constants]
    last_needed = max(constants, default=width - 1)
    numbers_of = operator.itemgetter(*constants) if constants else lambda _: ()
    table = Table(header_line, list(constants.values()), [header[column] for column in rest])
    comments: list[str] = []
    closing: list[int] = []  # the lines of the summaries since the last other row
    misfits: dict[int, str] = {}
    short: dict[int, int] = {}  # line: cells
    for line, cells in rows:
        start = cells[0].strip("-: \t") if cells else ""
        if start.startswith("#") and _is_comment(cells, width, delimiter):
            comments.append(delimiter.join(cells))
            continue
        if not (start or any(cell.strip("-: \t") for cell in cells)):
            continue
        label = start or next(filter(None, map(str.strip, cells)))
        if not label[-1].isdigit() and summaries.labels_a_summary(label, closes_table=True):
            closing.append(line)
        else:
            closing.clear()
        if len(cells) != width:
            if len(cells) <= last_needed or any(map(str.strip, cells[width:])):
                misfits[line] = f"this row has {len(cells)} cells, but the header has {width}."
                if len(comments) < MOST_FOOTNOTES:
                    comments.append(delimiter.join(cells))
                continue
            if any(header[len(cells) :]):
                short[line] = len(cells)
            cells += [""] * width
        table.numbers.append("\0".join(numbers_of(cells)))
        table.others.append(tuple([cells[column] for column in rest]))
        table.lines.append(line)

    if table.lines and closing[:1] == table.lines[:1]:  # there is nothing above that they could sum up
        closing.clear()
    while closing and table.lines and table.lines[-1] >= closing[0]:
        short.pop(table.drop(-1), None)
    table.notes = [summaries.note_on(line) for line in closing]
    table.faults = [f"line {line}: {fault}" for line, fault in misfits.items() if line not in closing]
    # Spaces cannot show an empty cell, or a title of two words. Only a last title that no row fills is harmless.
    all_are_short = len(short) == len(table.lines)
    equally_short = len(set(short.values())) == 1
    constants_come_first = bool(rest) and rest[0] > last_needed
    is_harmless = all_are_short and equally_short and constants_come_first
    _note_or_refuse_short_rows(table, short, width, can_shift=delimiter == " " and not is_harmless)
    if table.faults and not table.lines:
        raise ReadError(table.faults[0])
    if not table.lines:
        raise at_line(table.header_line, "no rows follow the header.")
    table.said = statements_in(above, comments)
    return table
