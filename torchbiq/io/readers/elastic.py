"""ElaStic_2nd.out, of the ElaStic code."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"Elastic\s+constant\s+\(stiffness\)\s+matrix\s+in", re.I)


def recognises(file: File) -> bool:
    return file.matches(r"elastic\s+constant\s+\(stiffness\)\s+matrix\s+in")


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "ElaStic", fitted=True)
