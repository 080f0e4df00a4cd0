"""One made-up triclinic material, written in the forms that people have."""

import io
import json

import numpy as np
import openpyxl
import scipy.io

import torchbiq as tb

C = np.array(
    [
        [210.5, 61.25, 55.0, -4.5, 3.25, 1.5],
        [61.25, 190.75, 48.5, 2.0, -6.75, 0.5],
        [55.0, 48.5, 1170.25, -1.25, 7.0, -2.5],
        [-4.5, 2.0, -1.25, 66.5, 0.75, -3.0],
        [3.25, -6.75, 7.0, 0.75, 58.25, 4.25],
        [1.5, 0.5, -2.5, -3.0, 4.25, 72.0],
    ]
)
VASP, ABAQUS = [0, 1, 2, 5, 3, 4], [0, 1, 2, 5, 4, 3]


def lines(matrix=C, between=" ", spec=".2f", before=None, after=""):
    return "".join(
        f"{before[i] if before else ''}{between.join(format(v, spec) for v in row)}{after}\n"
        for i, row in enumerate(matrix)
    )


def saved(writer):
    stream = io.BytesIO()
    writer(stream)
    return stream.getvalue()


def vasp_block(title, matrix):
    axes, rule = ["XX", "YY", "ZZ", "XY", "YZ", "ZX"], " " + "-" * 70 + "\n"
    rows = lines(10 * matrix[np.ix_(VASP, VASP)], "", "12.4f", [f" {axis}    " for axis in axes])
    return f" {title} (kBar)\n Direction    {'    '.join(axes)}\n{rule}{rows}{rule}\n"


def table(matrices, names, between=",", upper=False):
    places = [(i, j) for i in range(6) for j in range(i if upper else 0, 6)]
    header = ["Name", *(f"C{i + 1}{j + 1}" for i, j in places)]
    rows = [
        [f'"{name}"', *(f"{matrix[place]:g}" for place in places)] for name, matrix in zip(names, matrices, strict=True)
    ]
    return "".join(between.join(row) + "\n" for row in [header, *rows])


PARTS = (
    " vasp.6.1.0 28Jan20\n"
    + vasp_block("SYMMETRIZED ELASTIC MODULI", 2 * C)
    + vasp_block("ELASTIC MODULI CONTR FROM IONIC RELAXATION", -C)
)
OUTCAR = PARTS + vasp_block("TOTAL ELASTIC MODULI", C)
UPPER, LOWER = [row[i:] for i, row in enumerate(C)], [row[: i + 1] for i, row in enumerate(C)]
R_ROWS = [f"[{i},] " for i in range(1, 7)]
TEXTS = {
    "bare": lines(),
    "upper ragged": lines(UPPER),
    "lower ragged": lines(LOWER),
    "upper padded": lines(np.triu(C)),
    "lower padded": lines(np.tril(C)),
    "triangle in a sheet": lines(UPPER, ",", before=["," * i for i in range(6)]),
    "sym": lines(UPPER, before=["", "", "", "", "Sym. ", ""]),
    "commas": lines(between=","),
    "commas and spaces": lines(between=", "),
    "tabs": lines(between="\t"),
    "decimal commas": lines(between=";").replace(".", ","),
    "decimal commas and spaces": lines(UPPER).replace(".", ","),
    "quoted decimal commas": lines(between='","', before=['"'] * 6, after='"').replace(".", ","),
    "thousands": lines(between="\t", spec=",.2f"),
    "european thousands": lines(between=";", spec="_.2f").replace(".", ",").replace("_", "."),
    "fortran": lines(spec=".8E").replace("E", "D"),
    "run together": lines(between="", spec="7.2f").replace(" -", "-").replace(" -", "-").replace("1170", " 1170"),
    "unicode minus": lines().replace("-", "\u2212").replace(" ", "\xa0"),
    "blank rows": lines(after="\n"),
    "titles": "Sample 7, at 300 K\n2.65\n4.9 4.9 5.4 90 90 120\n" + lines() + "measured twice\n",
    "a title that names constants": "Fit of C11 C12 C44 and the rest\n" + lines(),
    "a lattice above": "Cell\n3.1 0 0\n0 3.1 0\n0 0 5.2\nStiffness (GPa)\n" + lines(),
    "a compliance below": "Stiffness\n" + lines() + "Compliance\n" + lines(np.linalg.inv(C), spec=".9f"),
    "word labels": "   C1 C2 C3 C4 C5 C6\n" + lines(before=[f"C{i} " for i in range(1, 7)]),
    "pandas": ",0,1,2,3,4,5\n" + lines(between=",", before=[f"{i}," for i in range(6)]),
    "abaqus labels": "11 22 33 12 13 23\n"
    + lines(C[np.ix_(ABAQUS, ABAQUS)], before=[f"{k} " for k in (11, 22, 33, 12, 13, 23)]),
    "bars": lines(before=["| "] * 6, after=" |"),
    "markdown": "| | a | b | c | d | e | f |\n|---|---|\n" + lines(between=" | ", before=["| r | "] * 6, after=" |"),
    "latex": "\\begin{pmatrix}\n" + lines(between=" & ", after=" \\\\") + "\\end{pmatrix}\n",
    "uncertainties": lines(between="(3) ", after="(12)"),
    "matlab": "C = [" + "; ".join(lines().splitlines()) + "];",
    "matlab lines": "C = [ ...\n" + lines(between=", ", after=";") + "];\n",
    "matlab display": "C =\n\n   1.0e+03 *\n\n" + lines(C / 1000, spec=".5f"),
    "matlab wrapped": "Columns 1 through 5\n\n" + lines(C[:, :5]) + "\n  Column 6\n\n" + lines(C[:, 5:]),
    "a unit on each row": lines(after=" GPa"),
    "a factor after": "C = np.array(" + str((C / 100).tolist()) + ") * 1e2",
    "numpy repr": np.array_repr(C, max_line_width=50),
    "numpy str": str(C),
    "a factor before": "C = 10^2 * [" + "; ".join(lines(C / 100, spec=".4f").splitlines()) + "];",
    "boxed rows": lines(before=["* "] * 6, after=" *"),
    "r": "     [,1] [,2] [,3] [,4] [,5] [,6]\n" + lines(before=R_ROWS),
    "r wrapped": "  [,1] [,2] [,3] [,4]\n"
    + lines(C[:, :4], before=R_ROWS)
    + "  [,5] [,6]\n"
    + lines(C[:, 4:], before=R_ROWS),
    "ansys labels": "X Y Z XY YZ XZ\n" + lines(C[np.ix_(VASP, VASP)]),
    "mathematica": str(C.tolist()).replace("[", "{").replace("]", "}"),
    "json matrix": json.dumps(C.tolist(), indent=1),
    "entries": "% GPa\n"
    + "".join(f"{i + 1} {j + 1} {C[i, j]}\n" for i in range(6) for j in range(i, 6))
    + "7 7 3300 % density\n",
    "named entries": "".join(f"C{i + 1}{j + 1} = {C[i, j]} GPa\n" for i in range(6) for j in range(i, 6)),
    "outcar": OUTCAR,
    "outcar in lower case": OUTCAR.lower(),
    "castep": "".join(
        f" BEGIN {title}\n{lines(matrix, spec='.12E')} END {title}\n"
        for title, matrix in (
            ("Elastic Constants  (GPa)", C),
            ("Compliance Matrix", np.eye(6)),
            ("Elastic Constants [Frozen Ion] (GPa)", 2 * C),
        )
    ),
}

S = np.linalg.inv(C)
MANDEL = C * np.outer(*[np.repeat([1, np.sqrt(2)], 3)] * 2)
FIT = C + np.triu(np.ones((6, 6)), 1) - np.tril(np.ones((6, 6)), -1)
NUMBERED = [f"{i:8d}  " for i in range(1, 7)]
PATTERN = "C11 C12 C12 0 0 0\nC12 C11 C12 0 0 0\nC12 C12 C11 0 0 0\n0 0 0 C44 0 0\n0 0 0 0 C44 0\n0 0 0 0 0 C44\n"
PAIRS = [(i, j) for i in range(6) for j in range(i, 6)]


def exact(matrix):
    return lines(matrix, spec=".17g")


def gulp(matrix, units="GPa"):
    rule, columns = "-" * 70 + "\n", "  Indices      1    2    3    4    5    6\n"
    body = lines(matrix, "", "12.6f", NUMBERED)
    return f"  Elastic Constant Matrix: (Units={units})\n\n{rule}{columns}{rule}{body}{rule}\n"


def card(kind, values):
    rows = [", ".join(f"{value:.17g}" for value in values[start : start + 8]) for start in range(0, len(values), 8)]
    return f"*Elastic, type={kind}\n" + "".join(f"{row},\n" for row in rows)


def wrapped_after_four(matrix):
    return lines([part for row in matrix for part in (row[:4], row[4:])], "", "20.10E")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    return saved(book.save)


def cell_table(cell):
    return f'formula,compliance_tensor,elastic_tensor\nAB,"{S.tolist()}","{cell}"\n'


#: name: (format, content, unit). Each holds C.
PROGRAMS = {
    "gulp": (
        "gulp",
        "* Version = 6.0 * modified 2021 *\n" + gulp(C) + gulp(S).replace("Constant", "Compliance"),
        "GPa",
    ),
    "old gulp": ("gulp", gulp(C / 10, "10**11 Dyne/cm**2= 10 GPa"), "GPa"),
    "crystal": (
        "crystal",
        " C-MATRIX BEFORE INVERSION\n"
        + lines(2 * C)
        + " SYMMETRIZED ELASTIC CONSTANTS FOR TRICLINIC CASE, IN GPa\n\n"
        + lines(UPPER, "", "9.3f", [" |" + " " * 9 * i for i in range(6)], " |")
        + "\n ELASTIC MODULI (COMPLIANCE TENSOR), IN TPa^-1\n\n"
        + lines(1000 * S),
        "GPa",
    ),
    "elastic": (
        "elastic",
        PATTERN
        + "Elastic constant (stiffness) matrix in GPa:\n\n"
        + lines(FIT)
        + "\nElastic compliance matrix in 1/GPa:\n\n"
        + exact(S)
        + "Voigt bulk modulus, B_V = 4 GPa\n",
        "GPa",
    ),
    "vaspkit": (
        "vaspkit",
        PATTERN
        + " Stiffness Tensor C_ij (in GPa):\n"
        + lines()
        + "\n Compliance Tensor S_ij (in GPa^{-1}):\n"
        + exact(S),
        "GPa",
    ),
    "anaddb": (
        "anaddb",
        "".join(
            f" Elastic Tensor ({ions}) (unit:10^2GP):\n{condition}\n\n{lines(matrix / 100, spec='12.7f')}\n"
            for ions, condition, matrix in (
                ("clamped ion", "", 2 * C),
                ("relaxed ion", "  (at fixed electric field boundary condition)", FIT),
                ("relaxed ion", "  (at fixed displacement field boundary condition)", 3 * C),
            )
        ),
        "GPa",
    ),
    "thermo_pw": (
        "thermo_pw",
        "     Elastic constants C_ij (kbar)\n    i j=  1  2  3  4  5  6\n"
        + lines(FIT, before=NUMBERED)
        + "\n  1 bar = 10^5 Pa; 10 kbar = 1 GPa; 1 atm = 1.01325 bar\n",
        "kBar",
    ),
    "el_cons.dat": ("thermo_pw", wrapped_after_four(C) + "\n" + wrapped_after_four(S), "kBar"),
    "aflow": (
        "aflow",
        f"[AEL_STIFFNESS_TENSOR]START\n{lines(FIT)}[AEL_STIFFNESS_TENSOR]STOP\n[AEL_COMPLIANCE_TENSOR]START\n{exact(S)}",
        "GPa",
    ),
    "lammps": (
        "lammps",
        "".join(
            f'print "Elastic Constant C{i + 1}{j + 1}all = ${{C}} ${{cunits}}"\n'
            f"Elastic Constant C{i + 1}{j + 1}all = {C[i, j]} eV/A^3\n"
            for i, j in PAIRS
        ),
        "eV/A^3",
    ),
    "abaqus": (
        "abaqus",
        "*Heading\n** Units: mm, N, MPa\n*Material, name=M\n*Density\n7.8e-9,\n"
        + card("ANISOTROPIC", [C[ABAQUS[i], ABAQUS[j]] for j in range(6) for i in range(j + 1)])
        + "*Plastic\n1, 0\n",
        "MPa",
    ),
    "mpod": (
        "mpod",
        "loop_\n_prop_data_label\n_prop_data_tensorial_index\n_prop_data_value\ndij 11 2.3\n"
        + "".join(f"cijE {i + 1}{j + 1} {C[i, j]}(2)\n" for i, j in PAIRS),
        "GPa",
    ),
    "msat list": ("msat", "% GPa\n410 " + " ".join(str(C[pair]) for pair in PAIRS) + " 3300\n", "GPa"),
    "entries on one line": ("entries", ", ".join(f"C{i + 1}{j + 1}={C[i, j]}" for i, j in PAIRS) + " GPa\n", "GPa"),
    "entries with commas": (
        "entries",
        "".join(f"c{i + 1}{j + 1} = {C[i, j]} ± 0.5 kbar\n" for i, j in PAIRS).replace(".", ","),
        "kBar",
    ),
    "aflow json": (
        "json",
        json.dumps({"elastic_stiffness_tensor": {f"c_{i + 1}{j + 1}": FIT[i, j] for i, j in np.ndindex(6, 6)}}),
        "GPa",
    ),
    "json lines": ("json", json.dumps({"name": "a", "stiffness": C.tolist()}) + '\n{"name": "b"}\n', None),
    "pandas columns": ("json", json.dumps({"name": {"0": "a"}, "C": {"0": C.tolist()}}), None),
    "pandas split": ("json", json.dumps({"columns": ["name", "C"], "index": [0], "data": [["a", C.tolist()]]}), None),
    "a pandas matrix": ("json", json.dumps({j: dict(enumerate(C[:, j])) for j in range(6)}), None),
    "pandas constants": ("json", json.dumps({f"C{i + 1}{j + 1}": {"a": C[i, j]} for i, j in PAIRS}), None),
    "pymatgen": ("json", json.dumps({"@class": "ElasticTensor", "input_array": tb.from_voigt(C).tolist()}), None),
    "a list in a cell": ("csv", cell_table(C.tolist()), None),
    "a list in the first cell": ("csv", f'elastic_tensor,formula\n"{C.tolist()}",AB\n', None),
    "an array in a cell": ("csv", cell_table(C), None),
    "matlab in a cell": ("csv", cell_table("[" + "; ".join(lines().splitlines()) + "]"), None),
    "a dictionary in a cell": ("csv", cell_table({"raw": C.tolist(), "ieee_format": C.round().tolist()}), None),
    "a sheet with a matrix": ("xlsx", workbook(Stiffness=[["Cij (GPa)"], [], *C], Compliance=S), "GPa"),
    "a sheet with a table": (
        "xlsx",
        workbook(
            Notes=[["All values in kbar"]],
            Data=[["name", *(f"C{i + 1}{j + 1}" for i, j in PAIRS)], ["a", *(C[p] for p in PAIRS)]],
        ),
        "kBar",
    ),
    "mat 4": ("mat", saved(lambda s: scipy.io.savemat(s, {"M": C, "units": "GPa"}, format="4")), "GPa"),
    "a struct": ("mat", saved(lambda s: scipy.io.savemat(s, {"s": {"C": MANDEL, "notation": "Mandel"}})), None),
}


def npy(array):
    return saved(lambda stream: np.save(stream, array))
