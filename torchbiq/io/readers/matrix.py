"""The last resort: the one stiffness matrix in a text, full or triangular, among titles and other numbers.

1. The text is cut into runs of numeric rows. Each that is a matrix, or most of one, is a candidate.
2. Their titles rule out lattices, stresses and compliances. What is left must be one matrix, perhaps printed twice.
   Several that each stand under a name are a batch.
3. The lines around it are read for its conventions.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchbiq.io.content import Content, File, Matrix
from torchbiq.io.limits import KIB, MAX_MATRIX_TEXT, ReadError
from torchbiq.io.metadata.gather import RawMaterial, merge_materials
from torchbiq.io.metadata.patterns import COMPLIANCE, ELASTIC, STIFFNESS
from torchbiq.io.metadata.statements import (
    Statement,
    is_default,
    is_of_the_matrix,
    quoted,
    says_compliance,
    statements_in,
)
from torchbiq.io.metadata.units import UNKNOWN
from torchbiq.io.normalize import mirror
from torchbiq.io.parsing.blocks import Block, Run, blocks_in, fault_of, is_wide, runs_in
from torchbiq.io.parsing.rows import code_of, common_factor, split_rows, unwrapped
from torchbiq.io.parsing.text import plain
from torchbiq.io.readers.named_blocks import NamedBlock, named_blocks, says_something

_PART = re.compile(r"frozen.ion|ion(?:ic)? contribution", re.I)
_REMARK_ON_ALL = re.compile(r"\b(?:all|both) (?:values|entries|numbers|constants|matrices)", re.I)
_WIDEST_ROW = 7  # six numbers and a label
_MOST_ROWS = 14  # two matrices with their headers
_LEAST_CONVERSION = 2  # two units differ by more than this factor, and two results of one run by less
_MOST_STARTS = 10  # lines that a refusal lists
_NO_FORMAT = (
    "it is in no known format, and holds no matrix of 6 × 6 or 3 × 3 numbers. "
    "If each row is a sample, pass --shape M N with the size of its matrix."
)
_NOT_ELASTIC = re.compile(
    r"lattice(?! dynamics)|^\W*(?:unit.)?cell\W*$|cell.(?:vectors|parameters|matrix)|"
    r"(?:stress|strain|dielectric).tensor|^\W*(?:stress|strain)\b(?!.strain)|rotation|permittivity|positions|coordinates",
    re.I,
)


@dataclass
class _Candidate:
    """A run of rows, the matrices in it, and the lines from the numbers before it up to its first matrix."""

    run: Run
    blocks: list[Block]
    fault: ReadError | None
    heading: range

    def title(self, lines: int = 1) -> str:
        return "\n".join(row.text for row in self.run.above[-lines:])


def recognises(file: File) -> bool:
    return bool(file.text)


def searchable(text: str) -> str:
    if len(text) > MAX_MATRIX_TEXT:
        raise ReadError(
            f"it is in no known format, and above the {MAX_MATRIX_TEXT // KIB} KiB that are searched for a matrix. "
            "Copy the matrix to a file of its own."
        )
    return text


def _candidates(runs: list[Run], size: int, asymmetry: float) -> list[_Candidate]:
    """The runs that are a matrix of this size or most of one."""
    candidates = []
    start = 0
    for run in runs:
        blocks, fault = blocks_in(run, size, asymmetry)
        rows = blocks[0].rows if blocks else run.rows
        looks_like_one = is_wide(run) if size == 6 else run.rows_of(2) >= 2
        if blocks or fault or looks_like_one:
            candidates.append(_Candidate(run, blocks, fault, heading=range(start, rows[0].line - 1)))
        if blocks:
            start = blocks[-1].rows[-1].line
        elif run.rows_of(3) >= 3:
            start = run.rows[-1].line
    return candidates


def _said_by_heading(candidate: _Candidate, lines: list[str]) -> list[Statement]:
    return statements_in(lines[place] for place in candidate.heading)


def _count_of_numbers(run: Run) -> int:
    return sum(len(row.values) for row in run.rows)


def _wanted(candidates: list[_Candidate], lines: list[str], size: int, insisted: bool) -> list[_Candidate]:
    """Those that may be the stiffness; failing that, the compliances."""

    def is_foreign(candidate: _Candidate) -> bool:
        title = candidate.title()
        return bool(_PART.search(title) or (size == 3 and _NOT_ELASTIC.search(title) and not ELASTIC.search(title)))

    elastic = [candidate for candidate in candidates if not is_foreign(candidate)]
    if candidates and not elastic and not insisted:
        raise ReadError(
            f"its only matrix is headed {quoted(candidates[0].title())}, which is not a whole stiffness. "
            "Pass --format matrix to take it for one."
        )
    elastic = elastic or candidates
    return [candidate for candidate in elastic if not says_compliance(_said_by_heading(candidate, lines))] or elastic


def _choose(wanted: list[_Candidate], size: int) -> _Candidate:
    suspects = [c for c in wanted if c.blocks or c.fault or (size == 6 and len(c.run.rows) >= 4)]
    suspects = [candidate for candidate in suspects if ELASTIC.search(candidate.title(3))] or suspects
    found = [candidate for candidate in suspects if candidate.blocks]
    for candidate in suspects:
        if not candidate.blocks and (size == 6 or not found):
            raise candidate.fault or fault_of(candidate.run)
    if not found:
        raise fault_of(max((candidate.run for candidate in wanted), key=_count_of_numbers))
    blocks = [block for candidate in found for block in candidate.blocks]
    if any(not np.array_equal(block.matrix, blocks[0].matrix) for block in blocks):
        starts = ", ".join(str(block.rows[0].line) for block in blocks[:_MOST_STARTS])
        raise ReadError(
            f"it holds {len(blocks)} different matrices, from line {starts}. "
            "Keep one, or put a name of its own above each, and no other rows of numbers."
        )
    return found[0]


def _names_a_unit(candidate: _Candidate, lines: list[str]) -> bool:
    return any(said.topic == "unit" and said.value for said in _said_by_heading(candidate, lines))


def _is_converted(first: Matrix, second: Matrix) -> bool:
    """Whether two matrices are the same in different units, to the digits that each is printed with."""
    both = np.stack([first, second])
    scales = np.abs(both).max((1, 2))
    if not (np.isfinite(scales).all() and 0 < scales.min() < scales.max() / _LEAST_CONVERSION):
        return False
    difference = np.abs(first / scales[0] - second / scales[1]).max()
    rounding = (mirror.rounding(both) / scales).sum()
    return bool(difference <= rounding)


def _copy_with_unit(chosen: _Candidate, wanted: list[_Candidate], lines: list[str]) -> _Candidate:
    """Of a matrix that is printed twice, at two scales, the copy that has a unit."""
    if _names_a_unit(chosen, lines):
        return chosen
    for other in wanted:
        is_copy = len(other.blocks) == 1 and _is_converted(chosen.blocks[0].matrix, other.blocks[0].matrix)
        if is_copy and _names_a_unit(other, lines):
            return other
    return chosen


def _of_other_tables(runs: list[Run], chosen: _Candidate) -> set[int]:
    """The lines that head other rows of numbers, counted from 0."""
    titles = [run.above[-1] for run in runs if run is not chosen.run and run.above and run.rows_of(2)]
    return {row.line - 1 for row in titles if not is_of_the_matrix(row.text)}


def _said(
    chosen: _Candidate, others: list[_Candidate], runs: list[Run], lines: list[str], skipped: list[int]
) -> list[Statement]:
    """What the whole text says of the chosen matrix, less the lines `skipped`."""
    block = chosen.blocks[0]
    theirs = {place for other in others for place in other.heading}
    numbers = {row.line - 1 for c in (chosen, *others) for found in c.blocks for row in found.rows}
    left_out = numbers | {(block.header_line or 0) - 1}
    words = [line[len(code_of(line)) :] if place in skipped else line for place, line in enumerate(lines)]
    heading = [words[place] for place in chosen.heading if place not in left_out] + block.words()
    rest = [place for place in range(len(lines)) if place not in left_out and place not in chosen.heading]
    elsewhere = [words[place] for place in rest if place not in theirs]
    beside = [words[place] for place in rest if place in theirs]
    said = block.labels + [s for s in statements_in(heading, elsewhere) if s.topic != "unit"]

    # A unit belongs to the matrix that it heads, or to a file that has one.
    foreign = {words[place] for place in _of_other_tables(runs, chosen)}
    near = [line for line in heading if line not in foreign]
    far = [line for line in elsewhere if line not in foreign and (not others or _REMARK_ON_ALL.search(line))]
    said += [s for s in statements_in(near, far) if s.topic == "unit"]

    # Another matrix's heading may speak for both, or only for itself.
    said += [
        replace(statement, value=None, weak=True)
        for statement in statements_in(beside)
        if statement.topic in ("notation", "components") and not is_default(statement)
    ]
    if others and not any(ELASTIC.search(line) or COMPLIANCE.search(line) for line in heading):
        # If captions stand below their matrices, this one has been taken for the other.
        said += [Statement("quantity", None, quoted(line)) for line in elsewhere if STIFFNESS.search(line)]
    return said


def _is_near_miss(run: Run) -> bool:
    """Whether rows are so like a matrix that what is wrong with them is worth telling."""
    lengths = [len(row.values) - row.values.count(None) for row in run.rows]
    damaged = sum(None in row.values for row in run.rows)
    is_matrix_sized = max(lengths) <= _WIDEST_ROW and sum(length >= 3 for length in lengths) <= _MOST_ROWS
    is_mostly_sound = len(lengths) - damaged >= max(2, damaged)
    has_its_shape = [len(row.values) for row in run.rows] == [6] * 6
    return is_matrix_sized and max(lengths) >= 3 and (is_mostly_sound or has_its_shape)


def _is_one_the_stiffness(named: list[NamedBlock]) -> bool:
    """Whether the titles set one matrix apart from others that only go with it, rather than name materials."""
    are_elastic = [bool(ELASTIC.search(own.name)) for own in named]
    if any(are_elastic):
        return not all(are_elastic)
    return any(says_something(own.name) for own in named) and any(
        ELASTIC.search(line) for line in named[0].heading.values()
    )


def _material(
    name: str, block: Block, said_without: Callable[[list[int]], list[Statement]], lines: list[str], notes: list[str]
) -> RawMaterial:
    """A block times its common factor. `said_without` gives what the text says of it, less some lines."""
    factor, factor_lines = common_factor(lines, block.rows[0].line - 1, block.rows[-1].line - 1)
    said = said_without(factor_lines)
    if factor is None:
        said.append(Statement("unit", None, quoted(lines[factor_lines[0]])))
    elif factor != 1:
        notes.append(f"multiplied by the common factor {factor:g}")
        if any("[" in lines[place] or "]" in lines[place] for place in factor_lines):
            # A unit beside `[...] * 1e9` may be that of the numbers or that of the product.
            said = [
                replace(s, value=UNKNOWN) if s.topic == "unit" and s.value and not says_compliance([s]) else s
                for s in said
            ]
    with np.errstate(over="ignore"):
        matrix = block.matrix * (factor or 1)
    return RawMaterial(name, matrix, [f"line {row.line}" for row in block.rows], tuple(said))


def read_matrix(text: str, insisted: bool = False, symmetrize: bool = False) -> Content:
    """The stiffness matrix of a text. If the user `insisted`, one under another title will do."""
    text = unwrapped(plain(searchable(text)))
    rows, notes = split_rows(text)
    lines = text.split("\n")
    runs = runs_in(rows)
    # A 3 × 3 block beside a damaged 6 × 6 one is a lattice or a stump, not a plane material.
    size = 6 if any(map(is_wide, runs)) else 3
    candidates = _candidates(runs, size, mirror.ANY if symmetrize else mirror.EXACT)
    if not (any(candidate.blocks for candidate in candidates) or any(map(_is_near_miss, runs))):
        raise ReadError(_NO_FORMAT)
    if not candidates:
        raise fault_of(max(runs, key=_count_of_numbers))

    wanted = _wanted(candidates, lines, size, insisted)
    named = named_blocks([block for candidate in candidates for block in candidate.blocks], rows, lines)
    are_all_sound = len(wanted) == len(candidates) and all(candidate.blocks for candidate in candidates)
    if are_all_sound and named and not _is_one_the_stiffness(named):
        materials = [_material(own.name, own.block, own.said, lines, notes) for own in named]
        notes.append(f"took the {len(named)} matrices as materials, each by the name above it")
    else:
        chosen = _copy_with_unit(_choose(wanted, size), wanted, lines)
        block = chosen.blocks[0]
        if block.among_others or len(runs) > 1:
            notes.append(f"took lines {block.rows[0].line} to {block.rows[-1].line} as the matrix")
        others = [candidate for candidate in candidates if candidate is not chosen and candidate.blocks]
        materials = [_material("", block, functools.partial(_said, chosen, others, runs, lines), lines, notes)]
    if size == 3:
        notes.append("took the 3 × 3 matrix as a plane material")
    return merge_materials(materials, many=False, notes=list(dict.fromkeys(notes)))


def read(file: File) -> Content:
    return read_matrix(file.text, file.format_is_named, file.options.symmetrize)
