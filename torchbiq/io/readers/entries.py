"""Stiffness given entry by entry, as MSAT's `i j value` or as `C11 = value`, for one material or several."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchbiq.io.content import Content, File
from torchbiq.io.limits import LONGEST_TITLE, MAX_MATRIX_TEXT, ReadError, at_line
from torchbiq.io.metadata import components
from torchbiq.io.metadata.gather import RawMaterial, distinct, matrix_of_entries, merge_materials, standard_conventions
from torchbiq.io.metadata.statements import Statement, quoted, statements_in
from torchbiq.io.metadata.units import mentions, typed
from torchbiq.io.parsing.rows import Row, code_of, split_rows
from torchbiq.io.parsing.text import decimal_mark, number, plain, without_markup
from torchbiq.io.readers.matrix import searchable

_NAME = r"([cs])_?\{?([1-6])([1-6])\}?"
_NAMED = re.compile(
    rf"(?<![\w/])(?P<names>(?:-?{_NAME} ?= ?){{0,5}}-?{_NAME})\$?\"? ?"  # C11, or C14 = -C24 = C56
    r"(?P<unit>[(\[][^)\]]{1,20}[)\]])?"  # (GPa)
    r"(?: ?, ?(?P<listed>[^\s,;]+)|(?: ?[=:;|&] ?| )\"?(?P<value>[^\s;|&(\"±]*[^\s;|&(\"±,]))"
    r"(?:\(\d+\)| ?(?:±|\+/?-) ?[\d.,]+| \(?[\d.]+\)?(?= [a-z]|$))?",  # its uncertainty
    re.I,
)
_AFTER_AN_OPERATOR = re.compile(r"[\w)] ?[-+*/] ?\d?$|\($")  # as C12 is in C11 - C12 = 50
_REST_OF_A_ROW = re.compile(r"[\s,;|&]+-?[\d.]+[\s,;|&]+-?[\d.]")
_MORE_NUMBERS = re.compile(r" ?(?:±|\+/?-|[(,;|&]? ?-?[\d.]+[) ])")
# A line that is no damaged entry. It begins with a word, a direction as in C[100], or a symbol that has no indices.
_IS_PROSE = re.compile(r"\W*(?:[^\W\d_]{3}|\w+ ?[\[(<{](?:[ ,]?-?\d){3}[\])>}]|(?![cs])[^\W\d]+ ?[=:])", re.I)
_LONGEST_LINE = 2000  # characters; the patterns here take quadratic time
_MOSTLY = 0.7  # of the lines with numbers must be entries
_DENSITY = (7, 7)
_FOUR_INDICES = re.compile(r"(?<![\w/])(c_?\{?)([1-3]{2})([1-3]{2})(?!\d)", re.I)
_CUBIC_BY_FOUR_INDICES = {(1, 1), (1, 2), (6, 6)}  # C1111, C1122 and C1212


@dataclass
class _Entry:
    line: int
    index: tuple[int, int]
    cell: str
    letter: str = ""  # c or s, if it is named
    sign: int = 1
    unit: Statement | None = None
    is_followed: bool = False  # by numbers that are no part of it


def _with_voigt_indices(text: str) -> str:
    """`C1122` as `C12`, and `C₁₂` too."""

    def contracted(found: re.Match[str]) -> str:
        first, second = (components.VOIGT.index(components.component(pair)) + 1 for pair in found.group(2, 3))
        return f"{found[1]}{first}{second}"

    return _FOUR_INDICES.sub(contracted, without_markup(plain(text)))


def _named(line: int, whole: str) -> Iterator[_Entry]:
    code = typed(code_of(whole))
    matches = list(_NAMED.finditer(code))
    for found, end in zip(matches, [*(m.start() for m in matches[1:]), len(code)], strict=False):
        cell = found["listed"] or found["value"]
        tail = code[found.end() : end]
        in_formula = _AFTER_AN_OPERATOR.search(code[: found.start()]) or found["names"].startswith("-")
        labels_a_row = _REST_OF_A_ROW.match(tail) or re.match(_NAME, cell, re.I)
        if in_formula or labels_a_row:
            continue
        if not re.search(r"\d", cell) and "=" not in found[0]:
            continue
        rest = re.match(r'"? ?[,;] ?"?\d', tail)
        if rest and "=" in found[0]:
            cell += rest[0]  # perhaps the decimals, so the whole is refused

        stated = (found["unit"] or tail).strip(' "')
        unit = next((m.unit for m in mentions(stated) if not stated[: m.start].strip("([x×* ")), None)
        scaled = unit is None and re.match(r"[x×*/] ?\d", stated)
        said = Statement("unit", unit, quoted(whole)) if unit or scaled else None
        after_value = code[found.end("listed" if found["listed"] else "value") : end]
        is_followed = said is None and re.search(r"(?<![\w^])\d", after_value) is not None
        is_followed |= _MORE_NUMBERS.match(after_value) is not None
        for sign, letter, i, j in re.findall(rf"(-?){_NAME}", found["names"], re.I):
            yield _Entry(line, (int(i), int(j)), cell, letter.lower(), -1 if sign else 1, said, is_followed)


def _entries(text: str) -> tuple[list[_Entry], list[Row], list[str]]:
    """The entries, the other rows that hold numbers, and notes."""
    lines = _with_voigt_indices(text).split("\n")
    entries: list[_Entry] = []
    for line, whole in enumerate(lines, 1):
        if len(whole) < _LONGEST_LINE:
            entries += _named(line, whole)
    taken = {entry.line for entry in entries}
    rows, notes = split_rows("\n".join("" if line in taken else whole for line, whole in enumerate(lines, 1)))
    others = []
    for row in filter(lambda row: row.cells, rows):
        if not row.label and len(row.cells) == 3 and all(re.fullmatch("[1-7]", cell) for cell in row.cells[:2]):
            cell = row.cells[2] if row.values[2] is None else repr(row.values[2])
            entries.append(_Entry(row.line, (int(row.cells[0]), int(row.cells[1])), cell))
        else:
            others.append(row)
    return sorted(entries, key=lambda entry: entry.line), others, notes


def recognises(file: File) -> bool:
    return len(file.text) <= MAX_MATRIX_TEXT and is_list(file.text)


def is_list(text: str) -> bool:
    entries, others, _ = _entries(text)
    count = len({entry.line for entry in entries})
    other_rows = sum(row.is_numeric and len(row.values) >= 3 for row in others)
    if len(entries) < 2 or count < _MOSTLY * (count + other_rows):
        return False
    if len(entries) > 3 or any(entry.letter for entry in entries):
        return True
    # Three such rows could as well be a plane material.
    table = np.array([[*entry.index, number(entry.cell) or 0] for entry in entries])
    return not others and (len(table) == 2 or not np.array_equal(table, table.T))


def _split(entries: list[_Entry]) -> list[list[_Entry]]:
    """A material ends where its first entry comes again, after a density or a line that is no entry."""
    groups = [entries[:1]]
    for before, entry in itertools.pairwise(entries):
        parted = before.index == _DENSITY or entry.line > before.line + 1
        if parted and entry.index == groups[-1][0].index:
            groups.append([])
        groups[-1].append(entry)
    return groups


def _matrix(group: list[_Entry], mark: str) -> dict[tuple[int, int], float]:
    values: dict[tuple[int, int], float] = {}
    for entry in group:
        cell = entry.cell
        if cell.count(".") > 1:  # the second may end a sentence
            cell = cell.removesuffix(".")
        value = number(cell, mark if entry.letter else ".")  # `split_rows` has already read the others
        if value is None or not np.isfinite(value) or (7 in entry.index and entry.index != _DENSITY):
            raise at_line(entry.line, "expected `i j value` with indices from 1 to 6 and one finite number.")
        if values.setdefault(entry.index, entry.sign * value) != entry.sign * value:
            i, j = entry.index
            raise at_line(entry.line, f"C{i}{j} is given twice, as {values[entry.index]:g} and as {value:g}.")
    values.pop(_DENSITY, None)
    return values


def _units(group: list[_Entry]) -> list[Statement]:
    """The units beside the entries. One that scales must stand beside them all."""
    said = [entry.unit for entry in group if entry.unit]
    scaled = [s for s in said if getattr(s.value, "factor", 1) != 1 and len(said) < len(group)]
    return said + [Statement("unit", None, statement.quote) for statement in scaled]


def read_entries(text: str) -> Content:
    every, others, notes = _entries(searchable(text))
    entries = [entry for entry in every if entry.letter != "s"] or every
    if not entries:
        raise ReadError("it holds no entries such as `1 1 320.5` or `C11 = 320.5`.")
    mark = decimal_mark(((entry.line, entry.cell) for entry in entries if entry.letter), semicolons=False)
    listed = {entry.line for entry in every}
    groups = _split(entries)
    for row in others:
        inside = any(group[0].line < row.line < group[-1].line for group in groups)
        may_be_entry = inside or (row.line > entries[0].line and not row.label)
        if may_be_entry and not _IS_PROSE.match(row.text):
            raise at_line(row.line, "expected an entry, as `i j value` with indices from 1 to 6 or as `C11 = value`.")
    lines = _with_voigt_indices(text).split("\n")
    materials = []
    whole_lines = text.split("\n")
    for line, whole in enumerate(lines, 1):
        if line not in listed and re.fullmatch(rf"\s*{_NAME}\s*[=:]?\s*", whole, re.I):
            raise at_line(line, "this entry has no value.")
    words = [_NAMED.sub(" 0 ", whole) if line in listed else whole for line, whole in enumerate(lines, 1)]
    starts = [0, *(group[-1].line for group in groups)]
    for group, start in zip(groups, starts, strict=False):
        heading = words[start : group[0].line]
        said = statements_in(heading, words[group[0].line : group[-1].line] + words[starts[-1] :]) + _units(group)
        if group[0].letter == "s":
            said.append(Statement("quantity", "compliance", quoted(lines[group[0].line - 1])))
        if all(_FOUR_INDICES.search(without_markup(whole_lines[entry.line - 1])) for entry in group):
            said = [statement for statement in said if statement.topic not in ("components", "notation")]
            said += standard_conventions("the four indices")
            if {entry.index for entry in group} == _CUBIC_BY_FOUR_INDICES:
                said.append(Statement("symmetry", "cubic", "C1111, C1122 and C1212 alone", weak=True))
        titles = (line.strip("#%! \t") for line in reversed(heading[:-1]))
        title = next(filter(None, titles), "")
        place = f"line {group[-1].line}"
        matrix = matrix_of_entries(_matrix(group, mark))
        materials.append(RawMaterial(title[:LONGEST_TITLE] or place, matrix, [place], tuple(said)))

    if mark == ",":
        notes.append("read commas as decimal marks")
    notes.append("read a list of entries")
    if any(entry.index == _DENSITY for entry in entries):
        notes.append("left out entry 7 7, the density")
    followed = [entry.line for entry in entries if entry.is_followed]
    if followed:
        notes.append(
            f"left out the numbers that follow a value, as on line {followed[0]}; "
            "if they are other materials, name each column in a header"
        )
    return merge_materials(distinct(materials), many=False, gaps="zero", notes=notes)


def read(file: File) -> Content:
    return read_entries(file.text)
