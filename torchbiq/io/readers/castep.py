"""CASTEP's .elastic and .castep files: the total stiffness, not its frozen-ion part."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"(?:BEGIN\s+Elastic\s+Constants|Elastic\s+Constants\s+Tensor)\s*\(", re.I)


def recognises(file: File) -> bool:
    return file.matches(r"begin\s+elastic\s+constants\s*\(", r"elastic\s+constants\s+tensor\s*\([\w/]+\)\s*[-=]{20}")


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "CASTEP", fitted=False, only_last=True)
