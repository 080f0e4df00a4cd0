"""Splits a delimited text into its header, its rows and the words around them."""

import csv
import io
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchbiq.io.limits import ReadError, at_line
from torchbiq.io.statements import Statement, statements_in
from torchbiq.io.text import plain_key

COLUMN = re.compile(r"([cs])[ _]?\{?([1-6])[,_]?([1-6])\}?((?:[\W_].*)?)", re.I)
_SUMMARIES = ("total", "sum", "grandtotal", "average", "mean")


@dataclass
class Table:
    """A header and the rows under it.

    Attributes:
        constants: the columns such as C11, as matches of `COLUMN`.
        titles: of the other columns.
        numbers: each row's constants, joined by NUL. Millions of separate cells would cost more than parsing them.
        others: each row's other cells.
        said: by the lines around the rows.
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

    def drop(self, row: int) -> int:
        """Take a row out, and return its line."""
        del self.numbers[row], self.others[row]
        return self.lines.pop(row)


def constants_in(header: Sequence[str]) -> dict[int, re.Match[str]]:
    """The columns such as C11; those of a compliance only if there are no others."""
    found = {column: match for column, title in enumerate(header) if (match := COLUMN.fullmatch(title))}
    found = {column: match for column, match in found.items() if match[1] in "cC"} or found
    return found if len(found) > 1 else {}


def split_table(text: str, skipped: int, delimiter: str) -> Table:
    """The table whose header follows `skipped` lines. A row of the wrong length becomes a fault."""
    *above, body = text.split("\n", skipped)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    comments: list[str] = []
    summaries: list[int] = []  # their lines, since the last other row
    try:
        header = [cell.strip() for cell in next(reader)]
        constants, width = constants_in(header), len(header)
        rest, needed = [column for column in range(width) if column not in constants], max(constants, default=width - 1)
        table = Table(reader.line_num + skipped, list(constants.values()), [header[column] for column in rest])
        numbers_of = operator.itemgetter(*constants) if constants else lambda _: ()
        misfits: dict[int, str] = {}
        for cells in reader:
            line, start = reader.line_num + skipped, cells[0].strip("-: \t") if cells else ""
            if start.startswith("#") and (len(cells) < width or not any(cells[1:])):
                comments.append(delimiter.join(cells))
            elif start or any(cell.strip("-: \t") for cell in cells):
                if not start[-1:].isdigit() and plain_key(start) in _SUMMARIES:
                    summaries.append(line)
                else:
                    summaries.clear()
                if len(cells) != width:
                    if len(cells) <= needed or any(map(str.strip, cells[width:])):
                        misfits[line] = f"this row has {len(cells)} cells, but the header has {width}."
                        comments += [delimiter.join(cells)] * (len(comments) < 100)  # it may be a footnote
                        continue
                    cells += [""] * width
                table.numbers.append("\0".join(numbers_of(cells)))
                table.others.append(tuple([cells[column] for column in rest]))
                table.lines.append(line)
    except csv.Error as error:
        raise at_line(reader.line_num + skipped, f"{error}.") from None
    while summaries and table.lines and table.lines[-1] >= summaries[0]:
        table.drop(-1)
    table.notes = [f"left out line {line}, a summary row" for line in summaries]
    table.faults = [f"line {line}: {fault}" for line, fault in misfits.items() if line not in summaries]
    if not table.lines:
        raise ReadError(table.faults[0]) if table.faults else at_line(table.header_line, "no rows follow the header.")
    table.said = statements_in(above, comments)
    return table
