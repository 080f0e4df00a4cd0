"""Finds full and triangular matrices among rows of text."""

import re
from dataclasses import dataclass

import numpy as np

from torchbiq.io.content import Matrix
from torchbiq.io.limits import ReadError, at_line, excerpt
from torchbiq.io.metadata.components import order_of
from torchbiq.io.metadata.statements import Statement, quoted
from torchbiq.io.normalize import mirror
from torchbiq.io.parsing.rows import Row, code_of, without_factors

_NUMBER_IN_TEXT = re.compile(r"(?<![\w^{.])[-+]?[\d.][\d.,]*(?:[ed][-+]?\d+)?", re.I)
# The lengths of the first rows of a 6 × 6 triangle that was cut off, or that lost some numbers.
_STUMPS = ([1, 2, 3, 4], [4, 3, 2, 1], [6, 3, 2, 1], [5, 3, 2, 1])
_HEADER_WORDS = 2  # that may stand beside the columns' labels, if those are no sentence


@dataclass
class Run:
    """Rows of numbers with no words between them, and the words above."""

    above: list[Row]
    rows: list[Row]

    def rows_of(self, length: int) -> int:
        """How many rows have at least so many numbers."""
        return sum(len(row.values) >= length for row in self.rows)


@dataclass
class Block:
    """One matrix as it is printed, with zeros for the missing half of a triangle."""

    matrix: Matrix
    rows: list[Row]
    labels: list[Statement]  # the order that its labels give
    header_line: int | None  # where its columns are labelled
    among_others: bool  # whether its run has other rows

    def words(self) -> list[str]:
        """Its lines without its numbers."""
        lines = []
        for line in dict.fromkeys(row.text for row in self.rows):
            code = code_of(line)
            comment = line[len(code) :]
            words = _NUMBER_IN_TEXT.sub("", without_factors(code))
            lines.append(words + comment)
        return lines


def runs_in(rows: list[Row]) -> list[Run]:
    runs = [Run([], [])]
    for row in rows:
        if row.is_numeric:
            runs[-1].rows.append(row)
        elif row.label or row.cells or (not runs[-1].rows and re.search(r"[a-z]", row.text, re.I)):
            if runs[-1].rows:
                runs.append(Run([], []))
            runs[-1].above.append(row)
    return [run for run in runs if run.rows]


def is_wide(run: Run) -> bool:
    """Whether a run is a 6 × 6 matrix or the stump of one."""
    lengths = [len(row.values) for row in run.rows]
    if lengths[:4] in _STUMPS:
        return True
    return run.rows_of(4) >= 2 and (len(lengths) > 4 or max(lengths) > 4)


def _shapes(size: int) -> tuple[list[int], list[int], list[int]]:
    """The lengths of the rows of a full matrix, an upper triangle and a lower one."""
    return [size] * size, list(range(size, 0, -1)), list(range(1, size + 1))


def _layout(rows: list[Row]) -> tuple[list[list[float | None]], list[str]] | None:
    """The values and labels of rows that are a full or a ragged matrix, perhaps with numbers for labels."""
    size = len(rows)
    shapes = _shapes(size)
    # "page 3" does not finish a triangle that has lost its tip.
    worded_tip = [len(row.values) for row in rows if row.label] == [1] and not rows[0].label.startswith("C")
    if [len(row.values) for row in rows] in shapes and not worded_tip:
        return [row.values for row in rows], [row.label for row in rows]
    labels = [row.cells[0] for row in rows]
    leaders = [row.values[0] for row in rows]
    counted = leaders in (list(range(size)), list(range(1, size + 1)), [1, 2, 6])
    if [len(row.values) - 1 for row in rows] in shapes and (counted or order_of(labels)):
        return [row.values[1:] for row in rows], labels
    return None


def _is_header(row: Row, size: int) -> bool:
    counts = row.values in (list(range(size)), list(range(1, size + 1)))
    return counts or (len(row.cells) == size and order_of(row.cells) is not None)


def _require_numbers(row: Row) -> None:
    if None in row.values:
        cell = row.cells[row.values.index(None)]
        raise at_line(row.line, f"{excerpt(cell)} is not a number.")


def _column_titles(header: Row | None, size: int) -> list[str]:
    """A header's labels. A sentence that ends in them is left to `statements`, which reads the rest of it too."""
    if header is None or ":" in header.label:
        return []
    words = [*header.label.split(), *header.cells]
    if not size <= len(words) <= size + _HEADER_WORDS:
        return []
    return words[-size:]


def _only_counts(labels: list[str]) -> bool:
    """Whether labels such as C1 to C6 only number the rows, and so say nothing of their order."""
    return [label[-1:] for label in labels] == list("123456") and not re.search(r"\d\d", "".join(labels))


def _block(rows: list[Row], header: Row | None, asymmetry: float) -> Block | None:
    layout = _layout(rows)
    size = len(rows)
    if layout is None:
        return None
    table, labels = layout
    is_upper_triangle = len(table[0]) > len(table[-1])
    matrix = np.zeros((size, size))
    for i, (row, values) in enumerate(zip(rows, table, strict=True)):
        _require_numbers(row)
        start = i if is_upper_triangle else 0
        matrix[i, start : start + len(values)] = values

    titles = _column_titles(header, size)
    row_order = order_of(labels)
    column_order = order_of(titles)
    if row_order and column_order and column_order != row_order:
        matrix = matrix[:, [column_order.index(component) for component in row_order]]
    _, _, faults = mirror.symmetrised(matrix[None], asymmetry)
    if faults:
        row_index, fault = faults[0]
        raise at_line(rows[row_index].line, fault)

    order = row_order or column_order
    named = labels if row_order else titles
    said = []
    if order and not _only_counts(named):
        said.append(Statement("components", order, f"the labels {quoted(' '.join(named))}"))
    header_line = header.line if header and column_order else None
    return Block(matrix, rows, said, header_line, among_others=False)


def fault_of(run: Run) -> ReadError:
    """Why a run of rows is no matrix."""
    for row in run.rows:
        if None in row.values and len(row.values) > 2:
            _require_numbers(row)
    size = 6 if run.rows_of(4) else 3
    start = next((i for i, row in enumerate(run.rows) if len(row.values) >= size), 0)
    lengths = [len(row.values) for row in run.rows]
    if len(lengths) - start == size - 1 and lengths[:start][-1:] == [size - 1]:  # the first row has lost a cell
        start -= 1
    full, upper, lower = _shapes(size)
    if lengths[:2] == [1, 2]:
        rows = run.rows
        shape = lower
    else:
        rows = run.rows[start:]
        shape = upper if len(set(lengths[start:])) > 2 else full
    last_leaders = [row.values[0] for row in rows[-3:]]
    counts_upward = last_leaders in [[k, k + 1, k + 2] for k in range(5)]
    numbered = counts_upward and max(lengths) > size
    if numbered and _is_header(rows[0], size):
        rows = rows[1:]
    for row, expected in zip(rows, full if numbered else shape, strict=False):
        found = len(row.values) - 1 if numbered else len(row.values)
        if found != expected:
            after = f" after the text {excerpt(row.label)}" if row.label else ""
            return at_line(
                row.line, f"expected {expected} numbers in this row of the matrix, but found {found}{after}."
            )
    return at_line(
        rows[-1].line, f"the matrix ends after {len(rows)} of its {size} rows; a row is missing or the file is cut off."
    )


def blocks_in(run: Run, size: int, asymmetry: float) -> tuple[list[Block], ReadError | None]:
    """Every matrix of this size among a run's rows, and the fault of the last near miss."""
    if sum(len(row.values) >= size and not _is_header(row, size) for row in run.rows) > size:
        asymmetry = min(asymmetry, mirror.FITTED)  # only its symmetry tells the matrix from the rows to spare
    found = []
    fault = None
    start = 0
    while start + size <= len(run.rows):
        rows = run.rows[start : start + size]
        lines_above = run.rows[:start] or run.above
        header = lines_above[-1] if lines_above else None
        starts_with_header = len(run.rows) - start > size and _is_header(rows[0], size)
        try:
            block = None if starts_with_header else _block(rows, header, asymmetry)
        except ReadError as error:
            block = None
            fault = error
        if block is not None:
            block.among_others = len(run.rows) > size and not (start == 1 and _is_header(run.rows[0], size))
            found.append(block)
        start += 1 if block is None else size
    # Rows to spare are a stray line or two. Most of another matrix means that this one may be the wrong one.
    most_of_a_matrix = 4 if size == 6 else 3
    if found and run.rows_of(size) >= size * len(found) + most_of_a_matrix:
        return [], fault or at_line(run.rows[-1].line, "there are more rows here than one matrix has.")
    return found, fault
