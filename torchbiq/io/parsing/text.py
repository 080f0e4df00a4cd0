"""Text as people save it: encodings, look-alike characters, and numbers in several spellings."""

import codecs
import re
from collections.abc import Iterable

from torchbiq.io.limits import ReadError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LOOK_ALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-") | dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
)
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
# Zero-width characters, a terminal's colour codes, and the fences of a Markdown code block.
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\x1a]|\x1b\[[\d;]{0,20}m|^```\w*$", re.M)
_TAGS = re.compile(r"</?(?:su[bp]|i|b|em|strong|span)(?: [^<>]{0,200})?>", re.I)
_SUPERSCRIPT = re.compile("<sup>", re.I)
_BREAK = re.compile(r"<br ?/?>", re.I)
# A quotation mark opens a cell only at its start, and closes one only at its end. Elsewhere it may mean inches.
_ROW_WITH_QUOTES = re.compile(r'^(?:(?<![^\n,;\t ])"(?:[^"]|""){0,500}+"(?![^\n,;\t ])|[^"\n]++|")++', re.M)
#: What a spreadsheet puts in a cell that it could not compute. It begins like a comment.
CELL_ERROR = r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|SPILL!|VALUE!|CALC!)"
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?", re.I | re.A)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}
NOT_TEXT = "it is neither text nor one of the binary formats .npy, .npz, .pt, .mat and .xlsx."

# UTF-16 with no mark shows as a zero in every other byte, in as much of the text as is ASCII.
_SNIFFED_BYTES = 400
_MOSTLY = 0.7
_SELDOM = 0.1
_ENOUGH_VOTES = 1000  # for one decimal mark


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that the first bytes show."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even = head[0:_SNIFFED_BYTES:2]
    odd = head[1:_SNIFFED_BYTES:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > _MOSTLY * len(zeros) and others.count(0) < _SELDOM * len(others):
            return name
    return "utf-8"


def decode(data: bytes) -> tuple[str, list[str]]:
    """The text with `\\n` line ends, and a note if its encoding had to be assumed."""
    encoding = encoding_of(data)
    notes = []
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise ReadError(f"it starts as {encoding} text but is damaged or cut off at byte {error.start}.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        notes.append("not UTF-8: read as Windows-1252, which can affect names but not digits")
    text = text.rstrip("\0")
    if "\0" in text:
        raise ReadError(NOT_TEXT)
    # Most texts need neither pass, and these tests are far quicker.
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if not text.isascii() or any(mark in text for mark in ("\x1a", "\x1b", "```")):
        text = _INVISIBLE.sub("", text)
    return text, notes


def plain(text: str) -> str:
    """`text` with ASCII minus signs and spaces."""
    return text if text.isascii() else text.translate(_LOOK_ALIKES)


def without_markup(text: str) -> str:
    """`C₁₁` and `<i>C</i><sub>11</sub>` as `C11`."""
    if "<" in text:
        text = _TAGS.sub("", _SUPERSCRIPT.sub("^", _BREAK.sub(" ", text))).replace("&nbsp;", " ")
    return text if text.isascii() else text.translate(_SUBSCRIPTS)


def with_cells_unbroken(text: str) -> str:
    """A line break within a quoted cell becomes a space. The lines after that row keep their numbers."""
    if '"' not in text:
        return text

    def unbroken(row: re.Match[str]) -> str:
        return row[0].replace("\n", " ") + "\n" * row[0].count("\n")

    return _ROW_WITH_QUOTES.sub(unbroken, text)


def number(cell: str, mark: str = ".") -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it is no number."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(r"[, ']" if mark == "." else r"[. ']", "", cell)
    if mark == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.lower().replace("d", "e"))


def decimal_mark(cells: Iterable[tuple[int, str]], semicolons: bool) -> str:
    """The decimal mark of these (line, cell) pairs. Where "1,234" could be either, refuse rather than guess."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for line, cell in cells:
        if "," in cell or "." in cell:
            readings = [mark for mark in votes if number(cell, mark) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings and "," in cell:
                doubtful = doubtful or (line, cell)
            if max(votes.values()) > _ENOUGH_VOTES:
                break
    if doubtful and not any(votes.values()):
        if semicolons:
            return ","
        raise ReadError(
            f"line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or thousands. Use a decimal point."
        )
    return "," if votes[","] > votes["."] else "."


def plain_key(name: str) -> str:
    """The name of a field or a column, without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.lower())
