"""Each program's and each container's own layout."""

import gzip
import io
import json
import re
import zipfile

import numpy as np
import pytest
import scipy.io

import torchbiq as tb
from tests.io.samples import FIT, PAIRS, PROGRAMS, C, card, cell_table, gulp, lines, saved, table, workbook
from tests.support import DATA, close, needs_data
from torchbiq.cli import main
from torchbiq.io import ReadError


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_program(read, name):
    format, content, unit = PROGRAMS[name]
    data = content.replace("\n", "\r\n").encode("utf-16") if isinstance(content, str) else content
    for source in (read(content), read(content, format=format), read(gzip.compress(data))):
        close(tb.to_voigt(source.tensor).reshape(6, 6), C, 1e-9)
        assert source.unit == unit
        assert not any("looks like" in note for note in source.notes)


@pytest.mark.parametrize("name", [name for name, (_, content, _) in PROGRAMS.items() if isinstance(content, str)])
def test_a_lost_line_or_an_added_statement_never_gives_other_numbers(read, name):
    format, content, _ = PROGRAMS[name]
    rows = content.splitlines()
    for lost in [] if format in ("entries", "mpod") else range(len(rows)):  # a list may leave out its zeros
        try:
            source = read("\n".join(rows[:lost] + rows[lost + 1 :]) + "\n")
        except ReadError:
            continue
        is_title = "Elastic " in rows[lost] or "displacement" in rows[lost]
        assert is_title or np.allclose(tb.to_voigt(source.tensor), C), rows[lost]
    try:
        source = read(("**" if format == "abaqus" else "#") + " Mandel notation\n" + content)
    except ReadError as error:
        assert "Mandel" in str(error)
    else:
        assert name == "pymatgen" or "converted from Mandel notation" in source.notes


def test_only_a_known_fit_is_symmetrised_and_only_so_far(read):
    assert "by up to 1, or 0.085%" in read(PROGRAMS["aflow"][1]).notes[-1]
    for text in (lines(FIT), PROGRAMS["aflow"][1].replace("62.25", "262.25")):
        with pytest.raises(ReadError, match="not symmetric"):
            read(text)


def test_several_materials_in_one_file(read):
    listed = lambda name, M: f"% {name}\n" + "".join(f"{i + 1} {j + 1} {M[i, j]}\n" for i, j in PAIRS) + "7 7 3000\n"  # noqa: E731
    for content in (
        gulp(C) + gulp(2 * C) + gulp(2 * C),
        listed("a", C) + listed("b", 2 * C),
        "".join(json.dumps({name: M.tolist()}) + "\n" for name, M in (("a", C), ("b", 2 * C))),
        saved(lambda stream: scipy.io.savemat(stream, {"M": np.stack([C, 2 * C], -1)})),
    ):
        close(tb.to_voigt(read(content).tensor), np.stack([C, 2 * C]))
    six = np.stack([k * C for k in range(1, 7)])
    for stack in (six, np.moveaxis(six, 0, -1)):
        close(tb.to_voigt(read(saved(lambda s, stack=stack: np.save(s, stack)), kind="stiffness").tensor), six)


def test_abaqus_types(read):
    source = read(
        "*MATERIAL, NAME=Steel\n*ELASTIC\n260., 0.3, 20.\n130., 0.3, 500.\n*MATERIAL, NAME=Ply\n"
        + card("ENGINEERING CONSTANTS", [140, 10, 12, 0.3, 0.25, 0.4, 5, 6, 3.5])
        + "*MATERIAL, NAME=D\n"
        + card("ORTHO", [11, 1.2, 22, 1.3, 2.3, 33, 66, 55, 44])
    )
    assert source.names == ["Steel at 20", "Steel at 500", "Ply", "D"]
    close(source.tensor[0], tb.gallery.isotropic(150.0, 100.0))
    _, _, ply, direct = tb.to_voigt(source.tensor)
    strains = ply.inverse()  # under each unit stress
    close(1 / strains.diagonal(), [140, 10, 12, 3.5, 6, 5])
    close(-strains[[1, 2, 2], [0, 0, 1]] / strains[[0, 0, 1], [0, 0, 1]], [0.3, 0.25, 0.4])
    close(direct.diagonal(), [11, 22, 33, 44, 55, 66])
    close(direct[[0, 0, 1], [1, 2, 2]], [1.2, 1.3, 2.3])


DAMASK = """phase:
  Cu: {lattice: cF, mechanical: {elastic: {type: Hooke, C_11: 170.e+9, C_12: 1.2e11, C_44: 75.e+9, "C_11,T": -1.e+7}}}
  Mg:
    lattice: hP
    mechanical:
      elastic: {type: Hooke, C_11: 59.e+9, C_12: 26.e+9, C_13: 21.e+9, C_33: 61.e+9, C_44: 16.e+9}
"""


def test_damask_phases_have_their_own_lattices(read, tmp_path):
    source = read(DAMASK + f"note: !!python/object/apply:os.mkdir [{tmp_path / 'made'}]\n")
    assert (source.names, source.unit, (tmp_path / "made").exists()) == (["Cu", "Mg"], "Pa", False)
    close(tb.to_voigt(source.tensor)[:, 5, 5], [75e9, 16.5e9])


def rezipped(data, member, change):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if member in name else old.read(name))
    return stream.getvalue()


def toolbox(kind):
    fields = np.array([(np.ones((2, 2, 2, 2)), np.full(4, 2.0))], dtype=[("data", object), ("size", object)])
    return scipy.io.matlab.MatlabObject(fields, kind)


BOOK = workbook(One=C)
FAULTS = {
    "no elastic constants as GULP": "* GENERAL UTILITY LATTICE PROGRAM *\n" + lines(),
    "line 1: no matrix follows": gulp(C)[:50],
    "lacks C66": "\n".join(PROGRAMS["lammps"][1].split("\n")[:-2]),
    "line 3: expected 8 constants": card("ANISOTROPIC", list(range(13))),
    "LAMINA' is not read": card("LAMINA", [1, 2, 3]),
    "incompressible": "*ELASTIC\n1, 0.5\n",
    "line 6: C_11 is 'soft'": DAMASK.replace("59.e+9", "soft"),
    "line 6: .*repeated": DAMASK.replace("C_13", "C_12"),
    "not valid YAML": DAMASK[:-3],
    "it nests deeper": DAMASK + "deep: " + "[" * 50 + "]" * 50,
    "brackets nest deeper": cell_table("[" * 5000),
    "choose a sheet with key=; there are matrices in One, Two": workbook(One=C, Two=2 * C),
    "sheet 'One', line 5": workbook(One=C[:5], Two=2 * C),
    "XML nests deeper": rezipped(BOOK, "sheet1", lambda xml: xml.replace(b"<sheetData>", b"<a>" * 99)),
    "document type": rezipped(BOOK, "sheet1", lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml),
    r"X \(2, 2, 2, 2\), R \(3, 3\)": saved(lambda s: scipy.io.savemat(s, {"X": toolbox("tensor"), "R": np.eye(3)})),
    "X is an object of class ktensor": saved(lambda s: scipy.io.savemat(s, {"X": toolbox("ktensor"), "A": np.eye(3)})),
    "cut off": PROGRAMS["mat 4"][1][:100],
    "choose an array": saved(lambda s: np.savez(s, lattice=np.eye(3))),
    "holds a compliance": saved(lambda s: np.savez(s, compliance=C)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults(read, message):
    with pytest.raises(ReadError, match=message):
        read(FAULTS[message])


def test_limits_of_a_spreadsheet(read, monkeypatch):
    close(tb.to_voigt(read(workbook(One=C, Two=2 * C), key="Two").tensor), 2 * C)
    with pytest.raises(ReadError, match="limit of 256 MiB"):
        read(rezipped(BOOK, "sheet1", lambda xml: xml + b" " * 2**28))
    monkeypatch.setattr("torchbiq.io.readers.xlsx.MAX_CELLS", 1000)
    with pytest.raises(ReadError, match="1000 cells"):
        read(rezipped(BOOK, "sheet1", lambda xml: xml.replace(b'r="6"', b'r="999999"')))


def test_the_command_solves_the_good_rows_of_a_table(tmp_path, capsys):
    rows = table([C, 2 * C, 3 * C, 4 * C, 5 * C, C], "abcdef").replace("421", "").replace("183.75", "190", 1)
    records = [json.dumps({"name": name, "C": C.tolist()}) for name in "abcf"]
    for text, places in (
        (rows.replace(",842,", ",").replace("1052.5", "1_052"), ["line 3", "line 4", "line 5", "line 6"]),
        ("\n".join([records[0], records[1].replace("72.0", "null"), records[2][:-9], records[3]]), ["line 3", "'b'"]),
    ):
        (tmp_path / "table").write_text(text)
        with pytest.raises(ReadError, match="more cannot be read"):
            tb.io.read(tmp_path / "table")
        assert main(["certify", str(tmp_path / "table"), "--json"]) == 2
        output = json.loads(capsys.readouterr().out)
        assert [result["name"] for result in output["results"]] == ["a", "f"]
        assert [sum(place in error for error in output["errors"]) for place in places] == [1] * len(output["errors"])


def test_the_command_takes_every_option(tmp_path, capsys):
    (tmp_path / "in").write_text("C11 = 1.7\nC12 = 1.2\n")
    options = ["--format", "entries", "--symmetry", "isotropic", "--unit", "10^2 GPa", "--components", "1 2 3 4 5 6"]
    assert main(["eig", str(tmp_path / "in"), "--json", "--notation", "voigt", *options]) == 0
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert (result["value"], result["unit"]) == (pytest.approx(25), "GPa")


@needs_data
def test_files_from_the_field():
    for name, expected in json.loads((DATA / "more_files" / "expected.json").read_text()).items():
        try:
            source = tb.io.read(DATA / "more_files" / name)
        except ReadError as error:
            assert "refuse" in expected["outcome"]
            assert re.search(r"\w=", str(error)), "the error names no option"
        else:
            assert source.unit == expected["unit"], name
            assert tb.m_eig(source.tensor).value.flatten().tolist() == pytest.approx(expected["smallest"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("padding", [" ", "\n", "\t", "# a\n"])
def test_long_padding_is_passed_over(read, padding):
    close(tb.to_voigt(read(padding * 30_000 + "\n" + lines()).tensor), C)
