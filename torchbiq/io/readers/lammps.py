"""The log of LAMMPS's elastic example: 21 lines such as `Elastic Constant C11all = 151.4 GPa`, or `C11 =`."""

import re
from typing import NamedTuple

from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError, at_line, excerpt
from torchbiq.io.metadata.gather import (
    RawMaterial,
    distinct,
    matrix_of_entries,
    merge_materials,
    said_by_field,
    standard_conventions,
)
from torchbiq.io.metadata.statements import Statement, remarks_in
from torchbiq.io.parsing.text import number, plain

_ENTRY = re.compile(r"^[ \t]*Elastic\s+Constant\s+C([1-6])([1-6])(?:all)?\s*=[ \t]*(\S*)(.*)", re.I | re.M)


class _Run(NamedTuple):
    """One printing of the constants."""

    line: int
    entries: dict[tuple[int, int], float]
    said: list[Statement]


def recognises(file: File) -> bool:
    if file.matches(r"elastic\s+constant\s+c\d\dall"):
        return True
    # The example that takes the Born matrix prints plain names, which other lists have too.
    is_lammps = file.matches(r"lammps \(\d+ ", r'print\s+"elastic\s+constant')
    return is_lammps and file.matches(r"elastic\s+constant\s+c\d\d\s*=")


def read(file: File) -> Content:
    runs: list[_Run] = []
    line = 1
    done = 0
    text = plain(file.text)
    for found in _ENTRY.finditer(text):
        line = line + text.count("\n", done, found.start())
        done = found.start()
        index = (int(found[1]), int(found[2]))
        value = number(found[3])
        if value is None:
            raise at_line(line, f"{excerpt(found[3])} is not a number.")
        if not runs or index in runs[-1].entries:
            runs.append(_Run(line, {}, [*standard_conventions("LAMMPS")]))
        runs[-1].entries[index] = value
        runs[-1].said.extend(said_by_field("unit", found[4].strip()))
    if not runs:
        raise ReadError("this LAMMPS log prints no elastic constants. Did the run finish?")
    materials = [
        RawMaterial(f"line {line}", matrix_of_entries(entries), [f"line {line}"], tuple(dict.fromkeys(said)))
        for line, entries, said in runs
    ]
    content = merge_materials(
        distinct(materials), many=False, gaps="unknown", notes=["took the constants that LAMMPS printed"]
    )
    content.statements += remarks_in(file.text)
    return content
