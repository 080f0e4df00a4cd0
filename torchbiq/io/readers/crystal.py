"""CRYSTAL's ELASTCON output: the symmetrised constants, as an upper triangle in GPa."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"SYMMETRIZED\s+ELASTIC\s+CONSTANTS\s+FOR", re.I)


def recognises(file: File) -> bool:
    return file.matches(
        r"symmetrized\s+elastic\s+constants\s+for", r"this routine finds the non zero elements of the elastic tensor"
    )


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "CRYSTAL", fitted=False)
