"""The output of ABINIT's anaddb, in units of 10² GPa: the relaxed-ion tensor at fixed electric field."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_RELAXED = re.compile(r"Elastic\s+Tensor\s*\(relaxed\s+ion\)(?![^\n]*\s*\(at\s+fixed\s+displacement)", re.I)
_CLAMPED = re.compile(r"Elastic\s+Tensor\s*\(clamped\s+ion\)", re.I)


def recognises(file: File) -> bool:
    return file.matches(r"elastic\s+tensor\s*\((?:relaxed|clamped)\s+ion\)\s*\(unit")


def read(file: File) -> Content:
    clamped = not _RELAXED.search(file.text) and _CLAMPED.search(file.text)
    content = read_titled(file.text, _CLAMPED if clamped else _RELAXED, "anaddb", fitted=True)
    content.notes.append(
        "it has only the clamped-ion tensor, which is too stiff if strain moves the atoms within the cell"
        if clamped
        else "took the relaxed-ion tensor"
    )
    return content
