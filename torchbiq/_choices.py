"""The names that options take. They are here so that the command line can offer them without importing torch."""

from typing import Literal, get_args

Which = Literal["smallest", "largest"]
Until = Literal["gap", "verdict"]
BackendName = Literal["auto", "native", "torch"]
MMethod = Literal["auto", "lbfgs", "cg", "pam", "pam-multilinear"]
ZMethod = Literal["auto", "lbfgs", "cg", "sshopm"]
Notation = Literal["voigt", "mandel"]
Symmetry = Literal["cubic", "hexagonal", "tetragonal", "trigonal", "orthorhombic", "isotropic"]
Unfolding = Literal["rows", "columns"]
ArrayKind = Literal["auto", "stiffness", "biquadratic", "samples", "symmetric", "array"]

BACKENDS = get_args(BackendName)
NOTATIONS = get_args(Notation)
SYMMETRIES = get_args(Symmetry)
UNFOLDINGS = get_args(Unfolding)
KINDS = get_args(ArrayKind)
#: The keys of `io.readers.FORMATS`.
FORMATS = (
    *("npy", "pt", "xlsx", "npz", "mat", "vasp", "json", "castep", "gulp", "crystal", "anaddb", "elastic", "vaspkit"),
    *("thermo_pw", "aflow", "lammps", "abaqus", "damask", "mpod", "csv", "msat", "tns", "entries", "matrix"),
)
#: The keys of `gallery.ENTRIES`.
GALLERY = (
    *("quartz", "olivine", "copper", "bcc-titanium", "isotropic", "qi-cui-3.3", "qi-cui-7.1", "choi"),
    *("ling-5.1", "ling-5.2", "ling-5.3", "zeng-zhou-4.1", "zeng-zhou-4.2", "zeng-zhou-4.3", "zeng-zhou-4.4"),
)
