"""What a file says of its matrix is applied or refused, and the user can overrule it."""

import json
import random

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.io.samples import (
    ABAQUS,
    LOWER,
    MANDEL,
    OUTCAR,
    PAIRS,
    PROGRAMS,
    UPPER,
    VASP,
    C,
    S,
    exact,
    lines,
    saved,
    table,
)
from tests.support import close
from torchbiq.io import ReadError

IN_VASP, IN_ABAQUS = C[np.ix_(VASP, VASP)], C[np.ix_(ABAQUS, ABAQUS)]


def matrix_of(source):
    return tb.to_voigt(source.tensor).reshape(6, 6)


#: (words, the numbers that they describe, the unit to report)
APPLIED = [
    *((words, MANDEL, None) for words in ("Mandel notation", "# notation: Kelvin", "Stiffness (Mandel)", "MANDEL")),
    ("Kelvin notation, shear terms scaled with sqrt(2)", MANDEL, None),
    *(
        (words, MANDEL, None)
        for words in ("Stiffness (in Kelvin mapping):", "Mandel vector basis", "Kelvin-Mandel form")
    ),
    *((words, C, None) for words in ("Temperature (Kelvin)", "T in Kelvin", "a Kelvin-Voigt solid")),
    ("converted from Voigt to Mandel form", MANDEL, None),
    ("Mandel notation, not Voigt", MANDEL, None),
    *((words, C, None) for words in ("Voigt notation (not Mandel)", "converted from Mandel to Voigt", "at 300 Kelvin")),
    *((words, C, None) for words in ("Mandel et al., Table 2", "Voigt-Reuss-Hill", "second-order elastic constants")),
    *(
        (words, C, None)
        for words in ("12/13/23", "31.12.23 12:13:23", "2x2x2 supercell, 8 x 8 x 8 k-points", "* 300 *")
    ),
    *((words, IN_VASP, None) for words in ("# order: xx yy zz xy yz zx", "VASP order", "order = 11,22,33,12,23,31")),
    ("components (σxx, σyy, σzz, σxy, σyz, σzx)", IN_VASP, None),
    ("Voigt notation with 4=xy, 5=yz, 6=zx", IN_VASP, None),
    ("% zx -> 6\n% yz -> 5\n% xy -> 4", IN_VASP, None),
    ("shear order: xy, yz and xz", IN_VASP, None),
    ("order:(1,1) (2,2) (3,3) (1,2) (2,3) (1,3)", IN_VASP, None),
    ("constants of Pa, scaled to 300 K, cell doubled along c", C, None),
    ("order of rows 1 2 3 6 4 5", IN_VASP, None),
    ("Voigt order: 11 22 33 12 13 23", IN_ABAQUS, None),
    ("in Abaqus convention", IN_ABAQUS, None),
    *(
        (f"Stiffness {unit}", C / 100, "GPa")
        for unit in ("(10^2 GPa)", "in 10¹¹ Pa", "[1e11 N/m^2]", "in units of 100 GPa")
    ),
    *((f"Cij {unit}", C / 100, "GPa") for unit in ("($10^{12}$ dyn/cm$^2$)", "(x 10^11 Pa)", "/ 10**11 Pa")),
    ("all values in 0.1 GPa", 10 * C, "GPa"),
    ("Stiffness in eV/Å³ (multiply by 160.2 to get GPa)", C, "eV/A^3"),
    ("Elastic constants (kbar) at P = 5 GPa", C, "kBar"),
    ("Stiffness in MPa, pressure in GPa", C, "MPa"),
    ("Stiffness converted from kbar to GPa", C, "GPa"),
    ("units: N/mm^2", C, "MPa"),
    ("Cij / GPa", C, "GPa"),
    *(
        (words, C, None)
        for words in ("Stiffness at 5 GPa", "pressure (GPa): 5", "MgO (100 GPa)", "at 1e5 Pa", "Bulk modulus in GPa")
    ),
]
HEADINGS = [
    ("Compliance (1/GPa)", S, "GPa"),
    ("Compliance matrix in TPa^-1\nsample B\nroom temperature\nsecond run", S, "TPa"),
    ("Sij (10^-12 m^2/N)", 1000 * S, "GPa"),
    ("S in 10⁻³ GPa⁻¹", 1000 * S, "GPa"),
    ("Compliance (10^-12/Pa)", 1000 * S, "GPa"),
    ("Compliance Tensor (unit: 10^-2GP^-1)", 100 * S, "GPa"),
    ("Compliance in Mandel notation (GPa-1)", np.linalg.inv(MANDEL), "GPa"),
    ("Stiffness (inverse of the compliance)", C, None),
    ("A study of compliance\nElastic constants (GPa)", C, "GPa"),
    ("xx yy zz xy xz yz\nfrom the second run", IN_ABAQUS, None),
    ("(GPa)\n1.0e+03 *", C / 1000, "GPa"),
]


@pytest.mark.parametrize(("words", "numbers", "unit"), APPLIED, ids=[case[0] for case in APPLIED])
def test_a_statement_is_applied_above_or_below(read, words, numbers, unit):
    for text in (f"{words}\n{exact(numbers)}", f"{exact(numbers)}\n{words}\n"):
        source = read(text)
        close(matrix_of(source), C)
        assert source.unit == unit


@pytest.mark.parametrize(("words", "numbers", "unit"), HEADINGS, ids=[case[0] for case in HEADINGS])
def test_a_heading_is_applied(read, words, numbers, unit):
    source = read(f"{words}\n{exact(numbers)}")
    close(matrix_of(source), C, 1e-9)
    assert source.unit == unit
    assert any("inverted" in note for note in source.notes) == (numbers.max() < 0.1 or "-" in words.replace("⁻", "-"))


REFUSED = {
    "shear entries carry a factor of 2": "notation",
    "Voigt notation with √2 weights": "notation",
    "Mandel notation\nVoigt notation": "notation",
    "for Mandel notation see the appendix": "notation",
    "acts on tensorial shear strains": "notation",
    "LS-DYNA order": "components",
    "order: as in the solver": "components",
    "shear components are in a different order": "components",
    "converted from VASP order": "components",
    "order xx yy zz xy yz zx\norder xx yy zz yz zx xy": "components",
    "DDSDDE": "components",
    "as printed by VASP, not reordered": "components",
    "C44 and C66 are swapped": "components",
    "Kelvin ordinates": "notation",
    "after Jean Mandel": "notation",
    "Stiffness (100 GPa)": "unit",
    "Stiffness^-1": "unit",
    "Stiffness (GPa)\nall values in kbar": "unit",
    "all values multiplied by 100": "unit",
    "Stiffness (x1000)": "unit",
    "Stiffness in GPa x 10^2": "unit",
    "Cij x 10^-11 dyn/cm^2": "unit",
    "divide by 10 to get GPa": "unit",
    "Compliance matrix\nsample B": "unit",
    "these values are compliances": "unit",
    "inverse of the stiffness": "unit",
}


@pytest.mark.parametrize("words", REFUSED)
def test_doubt_is_refused_with_its_words_and_the_option_settles_it(read, words):
    option = {"notation": "voigt", "components": "11 22 33 23 13 12", "unit": "GPa"}
    for text in (f"{words}\n{lines()}", f"{lines()}{words}\n"):
        with pytest.raises(ReadError, match=f"{REFUSED[words]}=") as refusal:
            read(text)
        assert words.split("\n")[0] in str(refusal.value)
        source = read(text, **{REFUSED[words]: option[REFUSED[words]]})
        inverted = any("inverted" in note for note in source.notes)
        close(matrix_of(source), S if inverted else C)
        assert inverted or any("by the option" in note for note in source.notes)


def test_options_win_with_a_note(read):
    for text, option in (
        ("Mandel notation\n" + lines(), {"notation": "voigt"}),
        ("VASP order\n" + lines(IN_ABAQUS), {"components": "11 22 33 12 13 23"}),
        ("VASP order\n" + lines(), {"components": ["xx", "yy", "zz", "yz", "xz", "xy"]}),
        ("Stiffness (kbar)\n" + exact(C / 100), {"unit": "10^2 GPa"}),
        ("Stiffness (GPa)\n" + exact(S), {"unit": "1/GPa"}),
    ):
        source = read(text, **option)
        close(matrix_of(source), C, 1e-9)
        assert text.split("\n")[0] in next(note for note in source.notes if "by the option" in note)
    assert read(OUTCAR, unit="kbar").notes == read(OUTCAR).notes
    close(matrix_of(read(OUTCAR, unit="GPa")), 10 * C)
    close(matrix_of(read(OUTCAR.replace("(kBar)", "(GPa)"))), 10 * C)
    assert read(lines(), unit="lbf/ft2").unit == "lbf/ft2"
    assert "looks like gulp" in read(PROGRAMS["old gulp"][1], format="matrix").notes[0]
    for bad in ({"components": "11 22 33 12 12 23"}, {"unit": "10 apples"}, {"symmetry": "round"}, {"format": "doc"}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            read(lines(), **bad)


def test_other_matrices_and_factors_are_not_taken(read):
    compliance = "Compliance\n1.0e-03 *\n" + exact(1000 * S)
    close(matrix_of(read("Stiffness\n" + lines() + compliance)), C)
    close(matrix_of(read("R = [1 0; 0 1] * 5\nC = [" + lines(after=";") + "]\n")), C)
    close(matrix_of(read("Lattice\n4 0 0\n0 4 0\n0 0 4\nCompliance (1/GPa)\n" + exact(S))), C, 1e-9)
    assert read(f"# in GPa\nC = np.array({C.tolist()}) * 1e9\n").unit is None
    for text, message in (
        ("Lattice vectors\n4 0 0\n0 4 0\n0 0 4\n", 'Lattice vectors.*format="matrix"'),
        (f"C = np.array({C.tolist()}) * scale\n", "unit="),
        (exact(S) + "Table 1: compliance\n" + lines() + "Table 2: stiffness\n", "Table 2"),
        ("Stiffness\n" + lines() + "Compliance in Mandel notation\n" + exact(S), "notation="),
        (lines(UPPER[:5]) + "page 3\n", "ends after|expected"),
    ):
        with pytest.raises(ReadError, match=message):
            read(text)


def test_fields_and_columns_speak_too(read):
    record = {"name": "a", "lattice": np.eye(3).tolist(), "compliance": S.tolist()}
    for fields, unit in (
        ({"stiffness": MANDEL.tolist(), "notation": "Mandel"}, None),
        ({"stiffness_mandel": MANDEL.tolist()}, None),
        ({"C": IN_VASP.tolist(), "order": ["xx", "yy", "zz", "xy", "yz", "zx"]}, None),
        ({"stiffness": {"GPa": C.tolist()}}, "GPa"),
        ({"stiffness_GPa": C.tolist(), "pressure_unit": "kbar"}, "GPa"),
        ({"material_id": "x", "elastic_tensor": C.tolist(), "order": 2}, "GPa"),
        ({"material_id": "x", "elastic_tensor": C.tolist(), "units": "eV/A^3"}, "eV/A^3"),
        ({"material_id": "x", "elastic_tensor": C.tolist(), "units": "reduced"}, None),
        ({"elastic_tensor": (C / 100).tolist(), "metadata": {"units": {"elastic_tensor": "10^2 GPa"}}}, "GPa"),
        ({"elasticity": {"elastic_tensor": C.round().tolist(), "elastic_tensor_original": C.tolist()}}, None),
        ({"compliance": {"unit": "1/GPa", "values": S.tolist()}}, "GPa"),
    ):
        for document in (record | fields, [record | fields], {"data": [record | fields]}, {"a": record | fields}):
            source = read(json.dumps(document))
            close(matrix_of(source), C, 1e-9)
            assert source.unit == unit, document
    rows = table([IN_ABAQUS], "a").split("\n")
    close(matrix_of(read(f"{rows[0]},order\n{rows[1]},11 22 33 12 13 23\n")), C)
    close(matrix_of(read(table([C / 100], "a").replace("C11", "C11 (10^2 GPa)"))), C)
    close(matrix_of(read(table([IN_VASP], "a") + "# order: xx, yy, zz, xy, yz, zx\n")), C)
    close(matrix_of(read(saved(lambda s: np.savez(s, C=MANDEL, notation="mandel")))), C)
    one = {"name": "a", "C": C.tolist()}
    for document in ({"S_voigt": S.tolist(), "C_voigt": C.tolist()}, {"compliance": S.tolist(), "moduli": C.tolist()}):
        close(matrix_of(read(json.dumps(document), key="of another file")), C)
    close(matrix_of(read(json.dumps({"lat": np.eye(3).tolist(), "x": {"total": C.tolist()}}), key="total")), C)
    for document, message in (
        (record, "compliance"),
        ({"lattice": np.eye(3).tolist()}, "no stiffness"),
        ({"lat": np.eye(3).tolist(), "elastic": {"total": C.tolist()}}, "'lat' is 3 × 3.*key="),
        ({"S_voigt": S.tolist()}, "compliance"),
        ({"@class": "ComplianceTensor", "input_array": tb.from_voigt(S).tolist()}, "compliance"),
        (one | {"type": "compliance"}, "compliance"),
        (one | {"scale": 100}, "unit="),
        ([one | {"notation": "Mandel"}, one], "some materials only"),
        ([one | {"units": "GPa"}, one | {"units": "kbar"}], "two things of the unit"),
        ([{"stiffness_relaxed": C.tolist(), "stiffness_clamped": C.tolist()}], "key="),
    ):
        with pytest.raises(ReadError, match=message):
            read(json.dumps(document))


def test_a_converted_float32_matrix_is_not_rounded_again(read):
    given = MANDEL.astype(np.float32)
    source = read(saved(lambda stream: np.save(stream, given)), notation="mandel")
    assert torch.equal(source.tensor, tb.from_voigt(given.astype(np.float64), "mandel"))


def turn(axis, degrees):
    generator = np.cross(np.eye(3), np.array(axis) / np.linalg.norm(axis))
    return torch.linalg.matrix_exp(torch.tensor(np.radians(degrees) * generator))


#: system: (rotations that generate its group, the independent constants)
GROUPS = {
    "cubic": ([turn([0, 0, 1], 90), turn([1, 1, 1], 120)], "11 12 44"),
    "hexagonal": ([turn([0, 0, 1], 60)], "11 66 13 33 44"),
    "tetragonal": ([turn([0, 0, 1], 90)], "11 12 13 16 33 44 66"),
    "trigonal": ([turn([0, 0, 1], 120)], "11 12 13 14 15 33 44"),
    "orthorhombic": ([turn([0, 0, 1], 180), turn([1, 0, 0], 180)], "11 12 13 22 23 33 44 55 66"),
    "isotropic": ([turn([0, 0, 1], 72), turn([1, 2, 3], 72)], "11 12"),
}


@pytest.mark.parametrize("system", GROUPS)
def test_a_filled_matrix_is_invariant_under_its_point_group(read, system):
    rotations, names = GROUPS[system]
    places = {name: (int(name[0]) - 1, int(name[1]) - 1) for name in names.split()}
    listed = "".join(f"C{name} = {C[place]}\n" for name, place in places.items())
    columns = ",".join(f"C{name}" for name in places) + "\n" + ",".join(str(C[place]) for place in places.values())
    for source, matrix in (
        (read(f"{system}\n{listed}"), matrix_of),
        (read(columns, symmetry=system), matrix_of),
        (read(listed, symmetry=system, notation="mandel"), lambda s: tb.to_voigt(s.tensor, "mandel")),
        (read(listed.replace("C", "S"), symmetry=system, unit="1/GPa"), lambda s: matrix_of(s).inverse()),
    ):
        close(torch.stack([matrix(source)[place] for place in places.values()]), [C[p] for p in places.values()], 1e-9)
        A = source.tensor.reshape(3, 3, 3, 3)
        for Q in rotations:
            close(torch.einsum("ia,jb,kc,ld,abcd->ijkl", Q, Q, Q, Q, A), A, 1e-9)


def test_symmetry_is_assumed_only_where_it_is_told(read):
    cubic = "C11 = 170\nC12 = 120\nC44 = 75\n"
    close(tb.m_eig(read(cubic).tensor).value, 25)
    close(tb.m_eig(read("3 3 200\n6 6 70\n7 7 3000\n").tensor).value, 70)
    close(matrix_of(read("a cubic crystal, rotated\n" + lines())), C)
    assert "by the option" in read(lines(), symmetry="orthorhombic").notes[-1]
    diagonal = "".join(f"C{i}{i} = {v}\n" for i, v in enumerate((9, 9, 8, 2, 2, 3), 1)) + "C12 = 3\nC13 = 1\n"
    assert (matrix_of(read(diagonal))[1, 2], matrix_of(read("hexagonal\n" + diagonal))[1, 2]) == (0, 1)
    for text, message in (
        ("hexagonal\n" + cubic, "needs C13, C33"),
        ("isotropic\n" + cubic, "not those of"),
        ("C11,C12,C44,system\n170,120,75,hexagonal\n", "needs C13, C33"),
        (cubic + "C13 = 5\nC33 = 9\n", "symmetry="),
        (diagonal + "C23 = n/a\n", "line 9"),
        (diagonal + "C23 = 1, 5\n", "line 9"),
        ("c_11,c_12,c_13,c_22,c_23,c_33\n130,32,0,130,0,98\n", "C2DB"),
    ):
        with pytest.raises(ReadError, match=message):
            read(text)
    sheet = read("c_11,c_12,c_13,c_22,c_23,c_33\n130,32,0,130,0,98\n", components="11 22 12", notation="mandel")
    close(tb.m_eig(sheet.tensor).value, 49)


def decoration(rng):
    """Words and numbers that say nothing of the matrix's conventions."""
    n = lambda: rng.choice([rng.randint(0, 9), rng.randint(10, 3000), round(rng.uniform(0, 99), 2), "1e3", "1.0e+03"])  # noqa: E731
    d = lambda: rng.choice([11, 12, 13, 21, 22, 23, 31, 1, 2, 3])  # noqa: E731
    word = lambda: rng.choice(["sample", "run", "T =", "version", "page", "x", "Table", "cutoff", "C", "in", "order"])  # noqa: E731
    line = rng.choice(
        [
            f"{word()} {n()}",
            f"{n()} {word()} {n()} {word()}",
            rng.choice("/-.: ").join(str(d()) for _ in range(3)),
            " ".join(str(n()) for _ in range(rng.randint(1, 7))),
            f"{rng.choice(['at', 'P =', 'pressure', 'K ='])} {n()} {rng.choice(['GPa', 'kbar', 'Pa'])}",
            f"[{d()}] Author {n()}, {n()} ({d()})",
            f"{n()} * [{word()}] * {n()}",
            f"{d()} x {d()} x {d()} cells",
            rng.choice("*=-#") * 30,
            "",
        ]
    )
    frames = ["{}", "{}", "* {} *", "# {}", "| {} |", "({})", "[{}]", "*** {} ***"]
    return rng.choice(frames + ["{} *"] * (line not in ("1e3", "1.0e+03"))).format(line)  # that is MATLAB's factor


def test_titles_banners_dates_and_footnotes_never_change_the_numbers(read):
    rng, were_read = random.Random(0), 0
    bodies = [lines(), lines(UPPER), lines(LOWER), lines(between=","), f"C = np.array({C.tolist()})\n", table([C], "a")]
    bodies += ["".join(f"C{i + 1}{j + 1} = {C[i, j]}\n" for i, j in PAIRS), "Mandel notation\n" + exact(MANDEL)]
    for _ in range(600):
        above, below = ("".join(decoration(rng) + "\n" for _ in range(rng.randint(0, most))) for most in (4, 2))
        text = above + rng.choice(bodies) + below
        try:
            source = read(text)
        except ReadError as error:
            assert error.__cause__ is None, text
            continue
        assert source.tensor.numel() == 81 and np.allclose(matrix_of(source), C) and source.unit is None, text
        were_read += 1
    assert were_read > 360
