"""What VASPKIT prints on the screen, for a crystal in GPa or a sheet in N/m."""

import re

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled

_TITLE = re.compile(r"Stiffness\s+Tensor\s+C_ij\s*\(in\s", re.I)


def recognises(file: File) -> bool:
    return file.matches(r"stiffness\s+tensor\s+c_ij\s*\(in\s[^\n]{1,20}\):")


def read(file: File) -> Content:
    return read_titled(file.text, _TITLE, "VASPKIT", fitted=True)
