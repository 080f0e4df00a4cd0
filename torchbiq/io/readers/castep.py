"""CASTEP's .elastic and .castep files: the total stiffness, not its frozen-ion part."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_SIGNATURE = r"elastic +constants(?<=begin elastic constants) *\(|elastic +constants +tensor *\([\w/]+\)\s*[-=]{20}"
_TITLE = re.compile(r"(?:BEGIN +Elastic +Constants|Elastic +Constants +Tensor) *\(", re.I)


def recognises(file: File) -> bool:
    return re.search(_SIGNATURE, file.lowered) is not None


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "CASTEP", fitted=False, only_last=True)
