"""thermo_pw: its standard output, and el_cons.dat, which has the stiffness in kbar and then the compliance."""

import re

import numpy as np

from torchbiq.io.content import Content, File, Matrix
from torchbiq.io.limits import MAX_MATRIX_TEXT, ReadError
from torchbiq.io.metadata.gather import RawMaterial, merge_materials, standard_conventions
from torchbiq.io.metadata.statements import Statement, statements_in
from torchbiq.io.metadata.units import Unit
from torchbiq.io.parsing.rows import code_of
from torchbiq.io.parsing.text import number, plain
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"Elastic\s+constants\s+C_ij\s*\([^\n]*\s+i\s+j\s*=", re.I)
_INVERSE_WITHIN = 0.2  # of the identity: loose, since it need only tell this layout from 72 other numbers


def _pair(text: str) -> Matrix | None:
    """The two matrices of el_cons.dat, whose rows wrap after four numbers."""
    if len(text) > MAX_MATRIX_TEXT:
        return None
    lines = [code_of(line).split() for line in plain(text).split("\n")]
    rows = [[number(cell) for cell in cells] for cells in lines if cells]
    if [len(row) for row in rows] != [4, 2] * (2 * 6) or any(None in row for row in rows):
        return None
    return np.array([value for row in rows for value in row], dtype=np.float64).reshape(2, 6, 6)


def recognises(file: File) -> bool:
    return ("c_ij" in file.lowered and _TITLE.search(file.text) is not None) or _pair(file.text) is not None


def read(file: File) -> Content:
    pair = _pair(file.text)
    if pair is None:
        content = read_titled(file.text, _TITLE, "thermo_pw", fitted=True)
        if "frozen ions" in file.lowered:
            content.notes.append("the run speaks of frozen ions, whose constants are too stiff")
        return content
    stiffness, compliance = pair
    with np.errstate(all="ignore"):
        are_inverses = np.abs(stiffness @ compliance - np.eye(6)).max() < _INVERSE_WITHIN
    if not are_inverses or np.abs(stiffness).max() < np.abs(compliance).max():
        raise ReadError("it is laid out as thermo_pw's el_cons.dat, but is no stiffness followed by its inverse.")
    said = statements_in(line[len(code_of(line)) :] for line in file.text.split("\n"))
    said += [*standard_conventions("thermo_pw"), Statement("unit", Unit("kBar"), "thermo_pw's unit, kbar", weak=True)]
    material = RawMaterial("", stiffness, ["the first matrix"], tuple(said))
    return merge_materials(
        [material], many=False, fitted=True, notes=["took the first matrix of thermo_pw's el_cons.dat"]
    )
