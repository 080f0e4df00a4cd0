"""The table of formats. A reader returns a file's numbers and what it says of them, and applies no convention."""

from typing import Protocol

from torchbiq.io.content import Content, File
from torchbiq.io.readers import (
    abaqus,
    aflow,
    anaddb,
    binary,
    damask,
    documents,
    entries,
    lammps,
    mat,
    matrix,
    mpod,
    msat,
    programs,
    tables,
    thermo_pw,
    tns,
    vasp,
    xlsx,
)


class Reader(Protocol):
    """A format's module, or its row in `programs.py` or `binary.py`."""

    def recognises(self, file: File, /) -> bool: ...

    def read(self, file: File, /) -> Content: ...


#: Tried in this order: binary formats, then programs by their own words, then layouts, and last the bare matrix.
FORMATS: dict[str, Reader] = {
    "npy": binary.NPY,
    "pt": binary.PT,
    "xlsx": xlsx,
    "npz": binary.NPZ,
    "mat": mat,
    "vasp": vasp,
    "json": documents,
    "castep": programs.CASTEP,
    "gulp": programs.GULP,
    "crystal": programs.CRYSTAL,
    "anaddb": anaddb,
    "elastic": programs.ELASTIC,
    "vaspkit": programs.VASPKIT,
    "thermo_pw": thermo_pw,
    "aflow": aflow,
    "lammps": lammps,
    "abaqus": abaqus,
    "damask": damask,
    "mpod": mpod,
    "csv": tables,
    "msat": msat,
    "tns": tns,
    "entries": entries,
    "matrix": matrix,
}
