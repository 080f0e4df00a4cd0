"""One made-up triclinic material, written in the forms that people have."""

import json

import numpy as np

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
