"""The table of formats. A reader returns a file's numbers and what it says of them, and applies no convention."""

from typing import Protocol

from torchbiq.io.content import Content, File
from torchbiq.io.readers import (
    abaqus,
    aflow,
    anaddb,
    castep,
    crystal,
    damask,
    documents,
    elastic,
    entries,
    gulp,
    lammps,
    mat,
    matrix,
    mpod,
    msat,
    npy,
    npz,
    pt,
    tables,
    thermo_pw,
    tns,
    vasp,
    vaspkit,
    xlsx,
)


class Reader(Protocol):
    """What the module of each format has."""

    def recognises(self, file: File) -> bool: ...

    def read(self, file: File) -> Content: ...


#: Tried in this order: binary formats, then programs by their own words, then layouts, and last the bare matrix.
FORMATS: dict[str, Reader] = {
    "npy": npy,
    "pt": pt,
    "xlsx": xlsx,
    "npz": npz,
    "mat": mat,
    "vasp": vasp,
    "json": documents,
    "castep": castep,
    "gulp": gulp,
    "crystal": crystal,
    "anaddb": anaddb,
    "elastic": elastic,
    "vaspkit": vaspkit,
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
