"""Programs whose output differs only in the title that it prints above the matrix."""

import re
from dataclasses import dataclass

from torchbiq.io.content import Content, File
from torchbiq.io.readers.titled import read_titled


@dataclass(frozen=True)
class Program:
    """The reader of one program's output.

    Attributes:
        name: for messages.
        signatures: patterns in lower case, of which any one marks a file as this program's.
        title: the pattern of the line above a matrix, in either case.
        fitted: whether it fits each entry alone, so that an entry differs from its mirror.
        only_last: whether later matrices replace earlier ones, rather than form a batch.
    """

    name: str
    signatures: tuple[str, ...]
    title: str
    fitted: bool
    only_last: bool = False

    def recognises(self, file: File) -> bool:
        return file.matches(*self.signatures)

    def read(self, file: File) -> Content:
        title = re.compile(self.title, re.IGNORECASE)
        return read_titled(file.text, title, self.name, fitted=self.fitted, only_last=self.only_last)


#: .elastic and .castep files: the total stiffness, not its frozen-ion part.
CASTEP = Program(
    name="CASTEP",
    signatures=(r"begin\s+elastic\s+constants\s*\(", r"elastic\s+constants\s+tensor\s*\([\w/]+\)\s*[-=]{20}"),
    title=r"(?:BEGIN\s+Elastic\s+Constants|Elastic\s+Constants\s+Tensor)\s*\(",
    fitted=False,
    only_last=True,
)
#: The output of ELASTCON: the symmetrised constants, as an upper triangle in GPa.
CRYSTAL = Program(
    name="CRYSTAL",
    signatures=(
        r"symmetrized\s+elastic\s+constants\s+for",
        r"this routine finds the non zero elements of the elastic tensor",
    ),
    title=r"SYMMETRIZED\s+ELASTIC\s+CONSTANTS\s+FOR",
    fitted=False,
)
#: ElaStic_2nd.out.
ELASTIC = Program(
    name="ElaStic",
    signatures=(r"elastic\s+constant\s+\(stiffness\)\s+matrix\s+in",),
    title=r"Elastic\s+constant\s+\(stiffness\)\s+matrix\s+in",
    fitted=True,
)
#: A matrix for each configuration. Its title gives the unit, 10 GPa in old versions.
GULP = Program(
    name="GULP",
    signatures=(r"elastic\s+constant\s+matrix:\s*\(units", r"general utility lattice program"),
    title=r"Elastic\s+Constant\s+Matrix:",
    fitted=False,
)
#: What it prints on the screen, for a crystal in GPa or a sheet in N/m.
VASPKIT = Program(
    name="VASPKIT",
    signatures=(r"stiffness\s+tensor\s+c_ij\s*\(in\s[^\n]{1,20}\):",),
    title=r"Stiffness\s+Tensor\s+C_ij\s*\(in\s",
    fitted=True,
)
