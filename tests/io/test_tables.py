"""Every number of a row that is used lands in its own column, or is named in a note or a refusal."""

import io

import numpy as np
import pytest

import torchbiq as tb
from tests.io.samples import C
from tests.support import close
from torchbiq.io import ReadError


def cubic(c11, c12, c44):
    matrix = np.diag([c11 - c12] * 3 + [c44] * 3).astype(float)
    matrix[:3, :3] += c12
    return matrix


TWO = np.stack([cubic(170, 120, 75), cubic(250, 60, 40)])


def assert_holds(source, matrices):
    found = tb.to_voigt(source.tensor).reshape(-1, 6, 6)
    assert len(found) == len(matrices)
    close(found, np.array(matrices))


def has_note(source, words):
    return any(words in note for note in source.notes)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("mark", ["# ", "#", "% ", ""])
def test_a_header_as_savetxt_writes_it(read, delimiter, mark):
    upper = np.triu_indices(6)
    titles = ["P", *(f"C{i + 1}{j + 1}" for i, j in zip(*upper, strict=True)), "rho"]
    stream = io.StringIO()
    np.savetxt(stream, [[0, *C[upper], 2.65]], delimiter=delimiter, header=delimiter.join(titles), comments=mark)
    source = read(stream.getvalue())
    assert_holds(source, [C])
    assert has_note(source, "P, rho")


SAME_TWO = {
    "a mark over nothing": "# C11 C12 C44 rho\n170 120 75 8.9\n250 60 40 9.5\n",
    "a mark over nothing, with tabs": "#\tC11\tC12\tC44\trho\n170\t120\t75\t8.9\n250\t60\t40\t9.5\n",
    "a mark over row numbers": "# C11 C12 C44\n1 170 120 75\n2 250 60 40\n",
    "a mark over row numbers, with commas": "#,C11,C12,C44\n7,170,120,75\n3,250,60,40\n",
    "spaces above tabs": "# C11 C12 C44\n170\t120\t75\n250\t60\t40\n",
    "units as words of their own": "T (K) C11 C12 C44 rho\n300 170 120 75 8.9\n400 250 60 40 9.5\n",
    "many other columns": "# T P V C11 C12 C44 rho\n300 0 11 170 120 75 8.9\n400 0 12 250 60 40 9.5\n",
    "a row that is commented out": "# C11 C12 C44\n170 120 75\n# 1 2 3\n250 60 40\n",
    "a last title of two words": "C11 C12 C44 bulk modulus\n170 120 75 137\n250 60 40 123\n",
    "adiabatic constants": "C11S,C11Serr,C12S,C12_err,C44S\n170,1,120,1,75\n250,1,60,1,40\n",
    "subscripts": "| | C₁₁ | C₁₂ | C₄₄ |\n|---|---|---|---|\n| a | 170 | 120 | 75 |\n| b | 250 | 60 | 40 |\n",
    "in columns": "const\ta\tb\nC11\t170\t250\nC12\t120\t60\nC44\t75\t40\n",
    "in columns, with no corner": "a b\nC11 170 250\nC12 120 60\nC44 75 40\n",
    "in columns, under a mark": "# const a b\nC11 170 250\nC12 120 60\nC44 75 40\n",
    "in columns, with errors": ",a,err,b,err\nrho,8.9,0.1,9.5,0.1\nC11,170,1,250,1\nC12,120,1,60,1\nC44,75,1,40,1",
    "in Markdown columns": "| | a | b |\n|---|---|---|\n| C11 | 170 | 250 |\n| C12 | 120 | 60 |\n| C44 | 75 | 40 |\n",
}


@pytest.mark.parametrize("name", SAME_TWO)
def test_two_materials(read, name):
    assert_holds(read(SAME_TWO[name]), TWO)


def test_materials_in_columns_have_their_names_and_their_unit(read):
    source = read("const;Cu;W;Al;unit\nC11;170;250;108,5;GPa\nC12;120;60;61;GPa\nC44;75;40;28;GPa\n")
    assert_holds(source, [*TWO, cubic(108.5, 61, 28)])
    assert (source.names, source.unit) == (["Cu", "W", "Al"], "GPa")


NOTED = {
    "C11 170 250\nC12 120 60\nC44 75 40\n": "follow a value",
    "C11 = 170 ± 2 GPa\nC12 = 120 ± 2 GPa\nC44 = 75 ± 1 GPa\n": "follow a value",
    "name value error\nC11 170 2\nC12 120 2\nC44 75 1\n": "follow a value",
    "C11,C12,C44,rho\n170,120,75\n": "missing at the end",
    "C1111 = 170\nC1122 = 120\nC1212 = 75\n": "cubic",
}


@pytest.mark.parametrize("text", NOTED)
def test_what_is_left_out_or_filled_in_is_noted(read, text):
    source = read(text)
    assert_holds(source, TWO[:1])
    assert has_note(source, NOTED[text])


REFUSED = {
    "C11 C12 C44 rho\n170 120 75 8.9\n250 40 9.5\n": "line 3: this row has 3 cells",
    "sample name C11 C12 C44 rho\nCu 170 120 75 8.9\n": "line 2",
    "# C11 C12 C44\n170 120 75 8.9\n": "line 2: this row has 4 cells",
    "const,a,b\nC11,170,250\nC12,120\nC44,75,40\n": "line 3: this row has 2 cells",
    "const,a (GPa),a (kbar)\nC11,170,1700\nC12,120,1200\nC44,75,750\n": "two things",
    "const,a,b\nC11,170,250\nC12,120,n/a\nC44,75,40\n": "line 3: C12 of 'b' holds",
    "C11S,C11T,C12S,C44S\n170,168,120,75\n": "two columns for C11",
    "name,C11 (N/m),C22 (N/m),C12 (N/m)\na,15,44,20\n": "plane material that lacks C66",
    "C1111 = 170\nC1122 = 120\nC1212 = 75\nC1221 = 70\n": "given twice",
}


@pytest.mark.parametrize("text", REFUSED)
def test_what_could_have_moved_is_refused(read, text):
    with pytest.raises(ReadError, match=REFUSED[text]):
        read(text)


def test_four_indices_need_no_order(read):
    tensor = tb.from_voigt(C)
    places = [(i, j, k, l) for i, j, k, l in np.ndindex(3, 3, 3, 3) if i <= j and k <= l]
    entries = "".join(f"C{i + 1}{j + 1}{k + 1}{l + 1} = {float(tensor[i, j, k, l])}\n" for i, j, k, l in places)
    assert_holds(read("for a UMAT, in Abaqus order\n" + entries), [C])


def test_nine_constants_alone_are_orthorhombic(read):
    names = ["11", "22", "33", "44", "55", "66", "12", "13", "23"]
    values = [C[int(name[0]) - 1, int(name[1]) - 1] for name in names]
    source = read(",".join(f"C{name}" for name in names) + "\n" + ",".join(map(str, values)))
    expected = np.diag(np.diag(C))
    expected[:3, :3] = C[:3, :3]
    assert_holds(source, [expected])
    assert has_note(source, "orthorhombic")
