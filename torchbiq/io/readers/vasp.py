"""The total elastic moduli of a VASP OUTCAR, found without holding the file in memory."""

import io
import re
from dataclasses import replace
from fractions import Fraction

from torchbiq.io import limits
from torchbiq.io.content import Content, File
from torchbiq.io.limits import LONGEST_TITLE, MIB, ReadError, at_line
from torchbiq.io.metadata import components
from torchbiq.io.metadata.gather import merge_materials, standard_conventions
from torchbiq.io.metadata.statements import Statement
from torchbiq.io.metadata.units import Unit
from torchbiq.io.parsing.text import encoding_of
from torchbiq.io.readers.titled import REACH, material_under

_SIGNS = re.compile(
    r"\A\s*vasp\.\d|^[ \t]{0,8}vasp\.\d\S{0,20} +\d+\w{3}\d\d|ELASTIC\s+MODULI[^\n]{0,60}\(kBar\)\s+Direction",
    re.I | re.M,
)
_TITLE = re.compile(r"^[^\n]{0,40}?ELASTIC\s+MODULI[^\n]*", re.I | re.M)
_KBAR = Unit("GPa", Fraction(1, 10))  # so spelled, it is converted
_PIECE = 2**22  # characters that are held at a time
_MOST_TITLES = 8  # that a refusal lists


def recognises(file: File) -> bool:
    return _SIGNS.search(file.start) is not None or ("(kBar)" in file.text and _SIGNS.search(file.text) is not None)


def _searchable_end(held: str) -> int:
    """How far a title in this text is sure to have its matrix in it too: to the end of a line, if there is one."""
    end_of_line = held.rfind("\n", 0, -REACH) + 1
    return end_of_line or max(len(held) - REACH, 0)


def read(file: File) -> Content:
    """The last TOTAL block."""
    stream = io.TextIOWrapper(file.rewound(), encoding_of(file.head), errors="replace")
    limit = limits.unpacked_limit(file.size, limits.MAX_OUTCAR_BYTES)
    titles: dict[str, None] = {}
    total = None
    totals = 0
    line = 1
    held = ""
    seen = 0
    while True:
        fresh = stream.read(_PIECE)
        seen = seen + len(fresh)
        held = held + fresh
        if seen > limit:
            raise ReadError(f"it unpacks to more than the limit of {limit // MIB} MiB.")
        end = _searchable_end(held) if fresh else len(held)
        found = _TITLE.finditer(held, 0, end) if "MODULI" in held.upper() else ()
        for title in found:
            name = " ".join(title[0].split())[:LONGEST_TITLE]
            if len(titles) < _MOST_TITLES:
                titles[name] = None
            if name.upper().startswith("TOTAL"):
                total = (held[title.start() : title.start() + REACH], line + held.count("\n", 0, title.start()))
                totals += 1
        line = line + held.count("\n", 0, end)
        held = held[end:]
        if not fresh:
            break
    if total is None:
        has = f"It has only: {'; '.join(titles)}." if titles else "It has no elastic moduli at all."
        raise ReadError(
            f"this OUTCAR has no TOTAL ELASTIC MODULI block. {has} Run VASP to its end with IBRION = 6 and ISIF = 3."
        )
    stream.detach()
    content = _read_block(*total)
    content.statements = [
        replace(s, value=_KBAR) if isinstance(s.value, Unit) and s.value.agrees(_KBAR) else s
        for s in content.statements
    ]
    which = "the TOTAL block" if totals == 1 else f"the last of {totals} TOTAL blocks"
    content.notes = [f"took {which}, at line {total[1]}"]
    return content


def _read_block(text: str, first: int) -> Content:
    lines = text.split("\n")
    rows = [place for place, line in enumerate(lines) if re.match(r"\W*+[XYZ]{2}\b", line, re.I)][:6]
    closing = [place for place, line in enumerate(lines) if rows and place > rows[0] and "---" in line]
    if not rows or (not closing and (len(rows) < 6 or rows[-1] == len(lines) - 1)):
        raise at_line(first + len(lines) - 1, "the TOTAL ELASTIC MODULI block is cut off.")
    defaults = (*standard_conventions("VASP", components.VASP), Statement("unit", _KBAR, "VASP's unit, kBar"))
    block = "\n".join(lines[: min([*closing, rows[-1] + 1])])
    return merge_materials([material_under(block, 0, first, defaults)], many=False, fitted=True)
