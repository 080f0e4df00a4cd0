"""Splits the text of a matrix into rows of cells, whatever program or person laid it out."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchbiq.io.metadata.units import unit_named
from torchbiq.io.parsing.text import decimal_mark, number, plain

_COMMENT = re.compile(r"#|%|//|!")
_DECORATION = re.compile(r"\\(?:begin|end)\{\w+\*?\}(?:\{[lcr| ]*\})?|\\\\|\\hline|[\[\]{}|&$│]")
# "87.6(2)" is a value with its uncertainty. "(16.2)" may be an accountant's minus, so it stays and is refused.
_PARENTHESES = re.compile(r"(?<=\d)\(\d{1,3}\)|(\([\d.,]+\))|[()]")
_TUPLE = re.compile(r"\(((?: *[-+]?[\d.][-+\d.eE]*,){2}(?:(?: *[-+]?[\d.][-+\d.eE]*,){3})? *[-+]?[\d.][-+\d.eE]*)\)")
_COLUMNS = re.compile(r"Columns? \d(?: (?:through|and) \d)?:?|(?:\[,\d\]\s*)+")
_FILLER = re.compile(r"[-=_+:*.\s]*|sym\w*\.?|dtype=.*|[*x×]", re.I)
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
    return _COMMENT.split(line, 1)[0]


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
            start = start if held.strip() else line
            if piece in ("[", "{"):
                depth = depth + 1
                held = "" if "=" in held or "array" in held or "tensor" in held.lower() else held + " "
            elif piece in ("]", "}") or (piece == ";" and depth):
                depth -= piece != ";" and depth > 0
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
        delimiter = next((mark for mark in ";\t," if mark in re.sub(r'"[^"]*"', "", content)), " ")
        cells = next(csv.reader([content], delimiter=delimiter, skipinitialspace=True), [])
        return [part for cell in cells for part in ([cell] if number(cell, ",") is not None else cell.split())]
    cells = []
    for field in re.split(r"[;\t]", content):
        grouped = (
            field != content
            and re.fullmatch(r" *-?[1-9]\d{0,2}( \d{3})+([.,]\d*)? *", field)
            and ";" in content.rstrip("; ")
        )
        cells += [field.strip()] if grouped else re.split(r"[\s,]+" if commas_separate else r"\s+", field)
    # Fixed-width output runs a negative number into the one before it.
    return [
        part
        for cell in cells
        for part in (re.split(r"(?<=\d)(?=-)", cell) if re.fullmatch(r"-?\d*\.\d+(-\d*\.\d+)+", cell) else [cell])
    ]


def _commas_separate(contents: list[str]) -> bool:
    """False if some line holds several numbers that have commas inside them, and none between them."""
    for content in contents:
        cells = _DECORATION.sub(" ", content).replace(";", " ").split()
        numeric = [cell for cell in cells if number(cell, ",") is not None or number(cell) is not None]
        if (
            len(numeric) >= max(2, len(cells) - 1)
            and any("," in cell for cell in numeric)
            and not any(c.endswith(",") and c[:-1].replace(".", "").lstrip("-").isdigit() for c in cells)
        ):
            return False
    return True


def _with_brackets(text: str) -> str:
    """Python's tuples of rows as its lists."""
    return _TUPLE.sub(r"[\1]", text) if re.search(r"\d\.?\), *\(", text) else text


def _six_to_a_row(text: str) -> str:
    """Thirty-six numbers on lines of their own as six rows."""
    lines = text.split("\n")
    filled = [place for place, line in enumerate(lines) if line.strip()]
    for is_lone, group in itertools.groupby(filled, lambda place: number(lines[place].strip()) is not None):
        places = list(group)
        if is_lone and len(places) == 36:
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
    if sum(bool(re.search(r"\b1\b", line)) for line in text.split("\n") if _COLUMNS.fullmatch(line.strip())) != 1:
        return "\n".join(lines)
    blocks = []
    for title in titles[:7]:  # a seventh shows that there are too many
        filled = (place for place in range(title + 1, len(lines)) if lines[place].strip())
        blocks.append(list(itertools.islice(filled, 6)))
    if not 2 <= len(blocks) <= 6 or any(
        len(block) < 6 or block[-1] > end for block, end in zip(blocks, [*titles[1:], len(lines)], strict=True)
    ):
        return "\n".join(lines)
    for places in zip(*blocks, strict=True):
        _join(lines, places)
    return "\n".join(lines)


def split_rows(text: str, first: int = 1) -> tuple[list[Row], list[str]]:
    """The rows of `text`, whose first line has number `first`, and notes on how its numbers were read."""
    logical = list(_logical_lines(plain(text).split("\n"), first))
    commas_separate = _commas_separate([content for _, content, _ in logical])
    split = [
        [c.strip() for c in _split(content, commas_separate) if not _FILLER.fullmatch(c.strip())]
        for _, content, _ in logical
    ]
    cells = ((line, cell) for (line, _, _), row in zip(logical, split, strict=True) if len(row) > 2 for cell in row)
    mark = decimal_mark(cells, semicolons=";" in text)
    rows = []
    for (line, _, whole), row in zip(logical, split, strict=True):
        if len(row) > 1 and row[-1][:1].isalpha() and unit_named(row[-1]):
            row = row[:-1]
        values = [number(cell, mark) for cell in row]
        # Words before the numbers are a label, but something that looks like a damaged number is not.
        words = next(
            (
                i
                for i, c in enumerate(row)
                if values[i] is not None or re.match(r"[-+(]?(\d*[.,]\d|nan$|inf$)", c, re.I)
            ),
            len(row),
        )
        rows.append(Row(line, whole, " ".join(row[:words]), row[words:], values[words:]))
    return rows, ["read commas as decimal marks"] if mark == "," else []


def _value(factor: str) -> float | None:
    if not re.fullmatch(_FACTOR, factor, re.I):
        return None
    return number(re.sub(r"10 ?(?:\^|\*\*) ?\(?([-+]?\d+)\)?", r"1e\1", factor)) or None


def common_factor(lines: list[str], first: int, last: int) -> tuple[float | None, list[int]]:
    """What multiplies the matrix on `lines[first : last + 1]`, and the lines that say so; None if it is unclear.

    It is MATLAB's `1.0e+03 *` just above the matrix, or a number that multiplies its brackets.
    """
    codes = [code_of(line).strip() for line in lines]
    blank = re.compile(r"[\[\](),;\s]*(?:\.\.\.)?")
    above = next((i for i in range(first - 1, -1, -1) if not blank.fullmatch(codes[i])), first)
    below = next((i for i in range(last + 1, len(lines)) if not blank.fullmatch(codes[i])), last)
    factors: list[tuple[int, float | None]] = []
    if shown := _DISPLAYED.match(codes[above]):
        factors.append((above, _value(shown[1]) if re.fullmatch(r"1\.?0*e.*|10 ?[\^*].*", shown[1], re.I) else None))
    opens = codes[above].count("[") > codes[above].count("]") or codes[above].endswith("...")
    for place in {above if opens else first, first}:
        if found := _BEFORE_BRACKET.search(codes[place]):
            factors.append((place, _value(found[1])))
        elif re.search(rf"\w *\.?[*/] *{_OPENING}", codes[place]):
            factors.append((place, None))
    for place in {last, below if codes[below].startswith("]") else last}:
        if (found := _AFTER_BRACKET.search(codes[place])) and not unit_named(found[2].split(".")[-1]):
            value = _value(found[2])
            factors.append((place, value and (1 / value if found[1] == "/" else value)))
    values = [value for _, value in factors if value is not None]
    return math.prod(values) if len(values) == len(factors) else None, [place for place, _ in factors]
