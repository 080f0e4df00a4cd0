"""GULP's output, with a matrix for each configuration. Its title gives the unit, 10 GPa in old versions."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"Elastic\s+Constant\s+Matrix:", re.I)


def recognises(file: File) -> bool:
    return file.matches(r"elastic\s+constant\s+matrix:\s*\(units", r"general utility lattice program")


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "GULP", fitted=False)
