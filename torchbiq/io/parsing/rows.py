"""Splits the text of a matrix into rows of cells, whatever program or person laid it out."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchbiq.io.metadata.units import unit_named
from torchbiq.io.parsing.text import CELL_ERROR, decimal_mark, number, plain

_CODE = re.compile(rf"(?:{CELL_ERROR}|[^#%!/]++|/(?!/))*+")
# LaTeX's and Markdown's table markup, and brackets.
_DECORATION = re.compile(r"\\(?:begin|end)\{\w+\*?\}(?:\{[lcr| ]*\})?|\\\\|\\hline|[\[\]{}|&$│]")
# "87.6(2)" is a value with its uncertainty. "(16.2)" may be an accountant's minus, so it stays and is refused.
_PARENTHESES = re.compile(r"(?<=\d)\(\d{1,3}\)|(\([\d.,]+\))|[()]")
# Three or six numbers in parentheses.
_TUPLE = re.compile(r"\(((?: *[-+]?[\d.][-+\d.eE]*,){2}(?:(?: *[-+]?[\d.][-+\d.eE]*,){3})? *[-+]?[\d.][-+\d.eE]*)\)")
# MATLAB's "Columns 1 through 4", and R's "[,1] [,2]".
_COLUMNS = re.compile(r"Columns? \d(?: (?:through|and) \d)?:?|(?:\[,\d\]\s*)+")
# A rule, or what stands for the other half of a triangle.
_FILLER = re.compile(r"[-=_+:*.\s]*|sym\w*\.?|dtype=.*|[*x×]", re.I)
_GROUPED_BY_SPACES = re.compile(r" *-?[1-9]\d{0,2}( \d{3})+([.,]\d*)? *")  # 1 234,5
_RUN_TOGETHER = re.compile(r"-?\d*\.\d+(-\d*\.\d+)+")  # fixed-width output runs a negative number into the one before
_DAMAGED_NUMBER = re.compile(rf"[-+(]?(\d*[.,]\d|nan$|inf$)|{CELL_ERROR}", re.I)
_ONLY_BRACKETS = re.compile(r"[\[\](),;\s]*(?:\.\.\.)?")

# A factor of the whole matrix: `1e9 * np.array([`, `]) / 10`, and MATLAB's `1.0e+03 *` on a line of its own.
_FACTOR = r"10 ?(?:\^|\*\*) ?\(?[-+]?\d{1,3}\)?|\d[\d.]{0,20}(?:e[-+]?\d{1,3})?"
_OPENING = r"(?:(?:np|numpy|torch)\.\w+\( *|array\( *|\( *)?\["
_BEFORE_BRACKET = re.compile(rf"(?:^|(?<==)) *({_FACTOR}) *\.?\* *(?={_OPENING}|\.\.\. *$)", re.I)
_AFTER_BRACKET = re.compile(r"(?<=\])\)? *\.?([*/]) *([^;\]]*[^;\]\s*]) *;? *$")
_DISPLAYED = re.compile(rf"^ *({_FACTOR}) *\* *$", re.I)


@dataclass
class Row:
    """One row of the text. `values` has None for a cell that is no number."""

    line: int
    text: str
    label: str
    cells: list[str]
    values: list[float | None]

    @property
    def is_numeric(self) -> bool:
        return bool(self.values) and 2 * self.values.count(None) <= len(self.values)


def code_of(line: str) -> str:
    """A line up to its comment."""
    found = _CODE.match(line)
    return found[0] if found else line


def without_factors(code: str) -> str:
    if "*" not in code and "/" not in code:
        return code
    return _AFTER_BRACKET.sub("", _BEFORE_BRACKET.sub(" ", _DISPLAYED.sub("", code)))


def _logical_lines(lines: list[str], first: int) -> Iterator[tuple[int, str, str]]:
    """(line number, content, whole line). Inside brackets a row ends at `]` or `;`, not where a line wraps."""
    depth = 0
    held = ""
    start = first
    for line, whole in enumerate(lines, first):
        content = code_of(whole)
        if "\\" in content:
            yield from ((line, piece, whole) for piece in content.split("\\\\"))
            continue
        for piece in re.split(r"([\[\]{};])", without_factors(content)):
            if not held.strip():
                start = line
            if piece in ("[", "{"):
                depth = depth + 1
                is_code = "=" in held or "array" in held or "tensor" in held.lower()
                held = "" if is_code else held + " "
            elif piece in ("]", "}") or (piece == ";" and depth):
                if piece != ";" and depth > 0:
                    depth -= 1
                yield start, held, whole
                held = ""
            else:
                held += piece
        if held.rstrip().endswith("...") or depth > 1:
            held = held.rstrip().removesuffix("...") + " "
        else:
            yield start, held, whole
            held = ""


def _split(content: str, commas_separate: bool) -> list[str]:
    content = _PARENTHESES.sub(lambda match: match[1] or " ", _DECORATION.sub(" ", content))
    if '"' in content:
        unquoted = re.sub(r'"[^"]*"', "", content)
        delimiter = next((mark for mark in ";\t," if mark in unquoted), " ")
        cells = []
        for cell in next(csv.reader([content], delimiter=delimiter, skipinitialspace=True), []):
            cells += [cell] if number(cell, ",") is not None else cell.split()
        return cells

    cells = []
    has_semicolons = ";" in content.rstrip("; ")
    separators = r"[\s,]+" if commas_separate else r"\s+"
    for field in re.split(r"[;\t]", content):
        if has_semicolons and _GROUPED_BY_SPACES.fullmatch(field):
            cells.append(field.strip())
            continue
        for cell in re.split(separators, field):
            cells += re.split(r"(?<=\d)(?=-)", cell) if _RUN_TOGETHER.fullmatch(cell) else [cell]
    return cells


def _is_number_before_comma(cell: str) -> bool:
    return cell.endswith(",") and cell[:-1].replace(".", "").lstrip("-").isdigit()


def _commas_separate(contents: list[str]) -> bool:
    """False if some line holds several numbers that have commas inside them, and none between them."""
    for content in contents:
        cells = _DECORATION.sub(" ", content).replace(";", " ").split()
        numeric = [cell for cell in cells if number(cell, ",") is not None or number(cell) is not None]
        is_row = len(numeric) >= max(2, len(cells) - 1)
        has_commas_inside = any("," in cell for cell in numeric)
        if is_row and has_commas_inside and not any(map(_is_number_before_comma, cells)):
            return False
    return True


def _with_brackets(text: str) -> str:
    """Python's tuples of rows as its lists."""
    if re.search(r"\d\.?\), *\(", text):
        return _TUPLE.sub(r"[\1]", text)
    return text


def _six_to_a_row(text: str) -> str:
    """Thirty-six numbers on lines of their own as six rows."""
    lines = text.split("\n")
    filled = [place for place, line in enumerate(lines) if line.strip()]
    for is_number, group in itertools.groupby(filled, lambda place: number(lines[place].strip()) is not None):
        places = list(group)
        if is_number and len(places) == 36:
            for start in range(0, 36, 6):
                _join(lines, places[start : start + 6])
    return "\n".join(lines)


def _join(lines: list[str], places: Sequence[int]) -> None:
    row = " ".join(lines[place] for place in places)
    for place in places:
        lines[place] = row if place == places[0] else ""


def unwrapped(text: str) -> str:
    """Put each row of a matrix in one piece, however a program displayed it. Lines keep their numbers."""
    return _rejoined_columns(_six_to_a_row(_with_brackets(text)))


def _rejoined_columns(text: str) -> str:
    """A matrix that MATLAB or R displayed a few columns at a time."""
    lines = [re.sub(r"^\s*\[\d,\]", "", line) for line in text.split("\n")]
    titles = [place for place, line in enumerate(lines) if _COLUMNS.fullmatch(line.strip())]
    lines = ["" if place in titles else line for place, line in enumerate(lines)]
    first_titles = [line for line in text.split("\n") if _COLUMNS.fullmatch(line.strip()) and re.search(r"\b1\b", line)]
    if len(first_titles) != 1 or not 2 <= len(titles) <= 6:
        return "\n".join(lines)
    blocks = []
    for title, end in zip(titles, [*titles[1:], len(lines)], strict=True):
        filled = (place for place in range(title + 1, end) if lines[place].strip())
        blocks.append(list(itertools.islice(filled, 6)))
    if any(len(block) < 6 for block in blocks):
        return "\n".join(lines)
    for places in zip(*blocks, strict=True):
        _join(lines, places)
    return "\n".join(lines)


def _label_length(cells: list[str], values: list[float | None]) -> int:
    """How many words come before the numbers. Something that looks like a damaged number is no word."""
    for place, (cell, value) in enumerate(zip(cells, values, strict=True)):
        if value is not None or _DAMAGED_NUMBER.match(cell):
            return place
    return len(cells)


def split_rows(text: str, first: int = 1) -> tuple[list[Row], list[str]]:
    """The rows of `text`, whose first line has number `first`, and notes on how its numbers were read."""
    logical = list(_logical_lines(plain(text).split("\n"), first))
    commas_separate = _commas_separate([content for _, content, _ in logical])
    split = []
    for line, content, whole in logical:
        cells = [cell.strip() for cell in _split(content, commas_separate)]
        split.append((line, whole, [cell for cell in cells if not _FILLER.fullmatch(cell)]))
    in_long_rows = ((line, cell) for line, _, cells in split if len(cells) > 2 for cell in cells)
    mark = decimal_mark(in_long_rows, semicolons=";" in text)

    rows = []
    for line, whole, cells in split:
        ends_in_word = len(cells) > 1 and cells[-1][:1].isalpha()
        if ends_in_word and unit_named(cells[-1]):
            cells = cells[:-1]
        values = [number(cell, mark) for cell in cells]
        words = _label_length(cells, values)
        rows.append(Row(line, whole, " ".join(cells[:words]), cells[words:], values[words:]))
    notes = ["read commas as decimal marks"] if mark == "," else []
    return rows, notes


def _value(factor: str) -> float | None:
    if not re.fullmatch(_FACTOR, factor, re.I):
        return None
    return number(re.sub(r"10 ?(?:\^|\*\*) ?\(?([-+]?\d+)\)?", r"1e\1", factor)) or None


def common_factor(lines: list[str], first: int, last: int) -> tuple[float | None, list[int]]:
    """What multiplies the matrix on `lines[first : last + 1]`, and the lines that say so; None if it is unclear.

    It is MATLAB's `1.0e+03 *` just above the matrix, or a number that multiplies its brackets.
    """
    codes = [code_of(line).strip() for line in lines]
    above = next((i for i in range(first - 1, -1, -1) if not _ONLY_BRACKETS.fullmatch(codes[i])), first)
    below = next((i for i in range(last + 1, len(lines)) if not _ONLY_BRACKETS.fullmatch(codes[i])), last)
    factors: list[tuple[int, float | None]] = []

    shown = _DISPLAYED.match(codes[above])
    if shown:
        is_power_of_ten = re.fullmatch(r"1\.?0*e.*|10 ?[\^*].*", shown[1], re.I)
        factors.append((above, _value(shown[1]) if is_power_of_ten else None))

    line_above = codes[above]
    leaves_bracket_open = line_above.count("[") > line_above.count("]")
    opens_above = leaves_bracket_open or line_above.endswith("...")
    for place in {above if opens_above else first, first}:
        found = _BEFORE_BRACKET.search(codes[place])
        if found:
            factors.append((place, _value(found[1])))
        elif re.search(rf"\w *\.?[*/] *{_OPENING}", codes[place]):  # a variable, whose value is not known
            factors.append((place, None))

    closes_below = codes[below].startswith("]")
    for place in {last, below if closes_below else last}:
        found = _AFTER_BRACKET.search(codes[place])
        if found and not unit_named(found[2].split(".")[-1]):
            value = _value(found[2])
            if value and found[1] == "/":
                value = 1 / value
            factors.append((place, value))

    places = [place for place, _ in factors]
    values = [value for _, value in factors if value is not None]
    if len(values) < len(factors):
        return None, places
    return math.prod(values), places
