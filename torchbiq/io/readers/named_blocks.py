"""Matrices one below another, as down a sheet, each under the name of its material."""

import itertools
import re
from dataclasses import dataclass

from torchbiq.io.limits import LONGEST_TITLE
from torchbiq.io.metadata.components import order_of
from torchbiq.io.metadata.patterns import UNCERTAINTY
from torchbiq.io.metadata.statements import Statement, statements_in
from torchbiq.io.parsing.blocks import Block
from torchbiq.io.parsing.rows import Row, code_of, without_factors

_FEWEST_IN_A_ROW = 3  # numbers, from which a line is a matrix's and no name


@dataclass
class NamedBlock:
    """`heading` has the lines that speak of it: those above the first name, and its own."""

    name: str
    block: Block
    heading: dict[int, str]
    closing: list[str]  # the lines after the last block

    def said(self, skipped: list[int]) -> list[Statement]:
        lines = [line[len(code_of(line)) :] if place in skipped else line for place, line in self.heading.items()]
        return self.block.labels + statements_in([*lines, *self.block.words()], self.closing)


def says_something(title: str) -> bool:
    """Whether a title speaks of a convention, as a material's name does not."""
    return any(statement.topic not in ("symmetry", "dimension") for statement in statements_in([title]))


def _as_name(line: str) -> str:
    """Empty for a line that only labels columns, or opens a bracket."""
    name = " ".join(re.split(r"[\s,;|]+", without_factors(line))).strip(' #%:=[]{}*-"')
    words = name.split()
    labels_columns = any(order_of(words[-size:]) or words[-size:] == list("012345"[:size]) for size in (3, 6))
    return "" if labels_columns else name[:LONGEST_TITLE]


def _name_and_place(block: Block, lines: list[str], above: range) -> tuple[str, int]:
    """It stands beside the first row alone, or else on the last line above."""
    first, *others = block.rows
    if first.label and not any(row.label for row in others):
        return _as_name(first.label), above.stop
    named = ((_as_name(lines[place]), place) for place in reversed(above))
    return next(((name, place) for name, place in named if name), ("", above.stop))


def named_blocks(blocks: list[Block], rows: list[Row], lines: list[str]) -> list[NamedBlock]:
    """Nothing, unless there are several, each has a name of its own, and no other rows of numbers lie among them."""
    own_lines = {row.line for block in blocks for row in block.rows}
    strays = [row for row in rows if row.line not in own_lines and None not in row.values and _as_name(row.text)]
    if len(blocks) < 2 or any(len(row.values) >= _FEWEST_IN_A_ROW for row in strays):
        return []
    ends = [0, *(block.rows[-1].line for block in blocks)]
    gaps = [range(end, block.rows[0].line - 1) for end, block in zip(ends, blocks, strict=False)]
    names, places = zip(*map(_name_and_place, blocks, itertools.repeat(lines), gaps), strict=True)
    if not all(names) or len(set(names)) < len(names) or any(map(UNCERTAINTY.search, names)):
        return []
    headers = {(block.header_line or 0) - 1 for block in blocks}
    named = []
    for name, block, gap in zip(names, blocks, gaps, strict=True):
        heading = {place: lines[place] for place in (*range(places[0]), *gap) if place not in headers}
        named.append(NamedBlock(name, block, heading, lines[ends[-1] :]))
    return named
