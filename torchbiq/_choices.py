"""The names that options take. They are here so that the command line can offer them without importing torch."""

BACKENDS = ("auto", "native", "torch")
NOTATIONS = ("voigt", "mandel")
SYMMETRIES = ("cubic", "hexagonal", "tetragonal", "trigonal", "orthorhombic", "isotropic")
#: The keys of `io.readers.FORMATS`.
FORMATS = (
    *("npy", "pt", "xlsx", "npz", "mat", "vasp", "json", "castep", "gulp", "crystal", "anaddb", "elastic", "vaspkit"),
    *("thermo_pw", "aflow", "lammps", "abaqus", "damask", "mpod", "csv", "msat", "tns", "entries", "matrix"),
)
KINDS = ("auto", "stiffness", "biquadratic", "samples", "symmetric", "array")
#: The keys of `gallery.ENTRIES`.
GALLERY = (
    *("quartz", "olivine", "copper", "bcc-titanium", "isotropic", "qi-cui-3.3", "qi-cui-7.1", "choi"),
    *("ling-5.1", "ling-5.2", "ling-5.3", "zeng-zhou-4.1", "zeng-zhou-4.2", "zeng-zhou-4.3", "zeng-zhou-4.4"),
)
