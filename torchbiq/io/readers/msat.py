"""MSAT's list of materials: on each line a value such as a depth, the upper 21 constants by rows, and the density."""

import re
from collections.abc import Iterator

import numpy as np

from torchbiq.io.content import HEAD_BYTES, Content, File
from torchbiq.io.limits import ReadError
from torchbiq.io.metadata.gather import RawMaterial, merge_materials
from torchbiq.io.metadata.statements import statements_in
from torchbiq.io.parsing.rows import code_of
from torchbiq.io.parsing.text import number, plain

_WIDTH = 23


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(plain(text).split("\n"), 1):
        cells = re.findall(r"[^\s,]+", code_of(content))
        if cells:
            yield line, cells


def recognises(file: File) -> bool:
    _, cells = next(_rows(file.text[:HEAD_BYTES]), (0, []))
    return len(cells) == _WIDTH and None not in map(number, cells) and ".tns" not in file.suffixes


def read(file: File) -> Content:
    said = tuple(statements_in(line[len(code_of(line)) :] for line in file.text.split("\n")))
    materials = []
    faults = []
    for line, cells in _rows(file.text):
        values = [number(cell) for cell in cells]
        if len(cells) != _WIDTH or None in values:
            faults.append(f"line {line}: expected {_WIDTH} numbers: a label, 21 constants and a density.")
            continue
        matrix = np.full((6, 6), np.nan)
        matrix[np.triu_indices(6)] = values[1:-1]
        if not (file.format_is_named or (matrix.diagonal() > 0).all()):
            raise ReadError(
                f"line {line}: as a row of MSAT's list it has a diagonal entry that is not positive, so its columns "
                "may be in another order. Name them C11 to C66 in a header, or pass --format msat."
            )
        materials.append(RawMaterial(cells[0], matrix, [f"line {line}"], said))
    note = "took each line as MSAT's: a label, the upper triangle by rows, and a density"
    return merge_materials(materials, many=True, faults=faults, gaps="unknown", notes=[note])
