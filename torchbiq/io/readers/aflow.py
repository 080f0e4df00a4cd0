"""The text files of AFLOW's elasticity library, AEL, which are in GPa. `documents` reads its JSON."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.metadata.units import GPA
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"\[AEL_STIFFNESS_TENSOR\]START|#\s*Elastic\s+constants:\s+stiffness\s+tensor(?=\s*\n)", re.I)


def recognises(file: File) -> bool:
    return ("[ael_" in file.lowered or "constants:" in file.lowered) and _TITLE.search(file.text) is not None


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "AFLOW", fitted=True, unit=GPA)
