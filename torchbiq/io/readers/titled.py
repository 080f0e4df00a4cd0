"""What the readers of programs share: the matrix under a title that the program prints."""

import itertools
import re
from collections.abc import Iterable

from torchbiq.io.content import Content
from torchbiq.io.limits import ReadError, at_line
from torchbiq.io.metadata.gather import Metadata, RawMaterial, distinct, merge_materials, standard_conventions
from torchbiq.io.metadata.patterns import COMPLIANCE
from torchbiq.io.metadata.statements import Statement, effective, quoted, remarks_in, statements_in
from torchbiq.io.metadata.units import Unit, mentions, typed
from torchbiq.io.normalize import mirror
from torchbiq.io.parsing.blocks import blocks_in, fault_of, runs_in
from torchbiq.io.parsing.rows import split_rows, unwrapped

REACH = 8192  # characters that surely hold a title and its matrix
_MOST_BLOCKS = 1000
_MATRIX_WITHIN = 16  # lines of its title
_NEARBY_LINES = 4  # of words on each side, which may speak of the matrix
_NEARBY_CHARACTERS = 999  # that hold those before it
_LONGEST_LEAD = 200  # characters before a title on its line
_WORD = re.compile(r"[a-z]{4}", re.I)
_NUMBERS = re.compile(r"\d[\s,;|&\"]+[-\u2212]?[\d.]")
_FAILED_ROW = re.compile(r"(?:(?:nan|inf(?:inity)?)\s+[-+]?){2}", re.I)


def _is_row(line: str) -> bool:
    return _NUMBERS.search(line) is not None and not _WORD.search(line)


def _nearby(lines: Iterable[str]) -> list[str]:
    """The few lines of words that come next, less those that head a compliance."""
    words = itertools.takewhile(lambda line: not _is_row(line), filter(_WORD.search, lines))
    return [line for line in itertools.islice(words, _NEARBY_LINES) if not COMPLIANCE.search(line)]


def _heads_compliance(line: str) -> bool:
    return COMPLIANCE.search(line) is not None and any(mention.unit.reciprocal for mention in mentions(typed(line)))


def material_under(text: str, start: int, first: int, defaults: Metadata) -> RawMaterial:
    """The matrix under the title at `text[start]`, on line `first`. `defaults` hold where its heading is silent."""
    lines = unwrapped(text[start : start + REACH]).split("\n")
    top = next((i for i in range(1, min(len(lines), _MATRIX_WITHIN)) if _is_row(lines[i])), None)
    for line, content in enumerate(lines[: top or _MATRIX_WITHIN], first):
        if _FAILED_ROW.search(content):
            raise at_line(line, f"the block under {quoted(lines[0])} holds NaN or infinity, so that run failed.")
    # A compliance's title on the way, with a unit of its own, heads another matrix.
    if top is None or any(_heads_compliance(line) for line in lines[1:top]):
        raise at_line(first, "no matrix follows this title; the file may be cut off.")

    end = next((i for i in range(top + 1, len(lines)) if _WORD.search(lines[i].split("#")[0])), len(lines))
    rows, _ = split_rows("\n".join(lines[1:end]), first + 1)
    runs = runs_in(rows)
    if not runs:
        raise at_line(first + top, "expected the rows of a matrix.")
    run = max(runs, key=lambda run: run.rows_of(3))
    blocks, fault = blocks_in(run, 6 if run.rows_of(5) else 3, mirror.ANY)  # `conventions` judges the asymmetry
    if not blocks:
        raise fault or fault_of(run)
    block = blocks[0]

    above = lines[: block.rows[0].line - first]
    heading = [content for line, content in enumerate(above, first) if line != block.header_line]
    earlier = text[max(start - _NEARBY_CHARACTERS, 0) : start].split("\n")
    later = lines[block.rows[-1].line - first + 1 :]
    before = itertools.takewhile(lambda line: not _is_row(line), reversed(earlier))
    after = itertools.takewhile(lambda line: not _is_row(line), later)
    said = block.labels + statements_in(heading + block.words(), _nearby(before) + _nearby(after))
    said += [default for default in defaults if not effective(said, default.topic)]
    return RawMaterial(f"line {first}", block.matrix, [f"line {row.line}" for row in block.rows], tuple(said))


def _line_start(text: str, position: int) -> int:
    """Where the line with that position starts, or a little way back in a line too long for a title."""
    earliest = max(position - _LONGEST_LEAD, 0)
    line_break = text.rfind("\n", earliest, position)
    return earliest if line_break < 0 else line_break + 1


def read_titled(
    text: str, title: re.Pattern[str], program: str, *, fitted: bool, unit: Unit | None = None, only_last: bool = False
) -> Content:
    """The matrices under a program's title: a batch if they differ, or `only_last`. `unit` is its manual's."""
    titles = itertools.islice(title.finditer(text), _MOST_BLOCKS + 1)
    starts = [_line_start(text, found.start()) for found in titles]
    if not starts:
        raise ReadError(f"it has no elastic constants as {program} prints them. Was that part of the run finished?")
    if len(starts) > _MOST_BLOCKS:
        raise ReadError(f"it has more than the limit of {_MOST_BLOCKS} blocks of elastic constants.")
    defaults = standard_conventions(program)
    if unit:
        defaults += (Statement("unit", unit, f"{program}'s unit, {unit}"),)
    if only_last:
        starts = starts[-1:]

    materials = []
    line = 1
    done = 0
    for start in starts:
        line = line + text.count("\n", done, start)
        done = start
        materials.append(material_under(text, start, line, defaults))
    materials = distinct(materials)
    which = f"the elastic constants at {materials[0].name}" if len(materials) == 1 else f"{len(materials)} matrices"
    content = merge_materials(materials, many=False, fitted=fitted, notes=[f"took {which} as {program} prints them"])
    content.statements += remarks_in(text)
    return content
