"""The log of LAMMPS's elastic example: 21 lines such as `Elastic Constant C11all = 151.4 GPa`, or `C11 =`."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError, at_line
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


def recognises(file: File) -> bool:
    if file.matches(r"elastic\s+constant\s+c\d\dall"):
        return True
    # The example that takes the Born matrix prints plain names, which other lists have too.
    return file.matches(r"lammps \(\d+ ", r'print\s+"elastic\s+constant') and file.matches(
        r"elastic\s+constant\s+c\d\d\s*="
    )


def read(file: File) -> Content:
    runs: list[tuple[int, dict[tuple[int, int], float], list[Statement]]] = []
    line = 1
    done = 0
    text = plain(file.text)
    for found in _ENTRY.finditer(text):
        line = line + text.count("\n", done, found.start())
        done = found.start()
        index = (int(found[1]), int(found[2]))
        value = number(found[3])
        if value is None:
            raise at_line(line, f"{found[3][:40]!r} is not a number.")
        if not runs or index in runs[-1][1]:
            runs.append((line, {}, [*standard_conventions("LAMMPS")]))
        runs[-1][1][index] = value
        runs[-1][2].extend(said_by_field("unit", found[4].strip()))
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
