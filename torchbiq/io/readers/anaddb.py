"""The output of ABINIT's anaddb, in units of 10² GPa: the relaxed-ion tensor at fixed electric field."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_RELAXED = re.compile(r"Elastic\s+Tensor\s*\(relaxed\s+ion\)(?![^\n]*\s*\(at\s+fixed\s+displacement)", re.I)
_CLAMPED = re.compile(r"Elastic\s+Tensor\s*\(clamped\s+ion\)", re.I)


def recognises(file: File) -> bool:
    return file.matches(r"elastic\s+tensor\s*\((?:relaxed|clamped)\s+ion\)\s*\(unit")


def read(file: File) -> Content:
    if _CLAMPED.search(file.text) and not _RELAXED.search(file.text):
        title = _CLAMPED
        note = "it has only the clamped-ion tensor, which is too stiff if strain moves the atoms within the cell"
    else:
        title = _RELAXED
        note = "took the relaxed-ion tensor"
    content = read_titled(file.text, title, "anaddb", fitted=True)
    content.notes.append(note)
    return content
