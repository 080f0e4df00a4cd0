"""An option that a refusal or a note advises gives the right numbers, and a file beyond help is advised none."""

import json
import re

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.io.samples import MANDEL, UPPER, VASP, C, S, exact, lines, saved, table, vasp_block
from tests.support import DATA, close, needs_data, randn
from torchbiq.cli import main
from torchbiq.io import ReadError

A = tb.from_voigt(C)
FIELD = randn(4, 2, 3, 3, 3, 3)
SAMPLES = randn(20, 2, 3)
SKEW = np.zeros((6, 6))
SKEW[0, 1] = 200
SKEW -= SKEW.T
ZINC = np.diag([0.0, 0, 0, 39, 39, 64])
ZINC[:3, :3] = [[164, 36, 53], [36, 164, 53], [53, 53, 63]]
TO_MANDEL = np.outer(*[np.sqrt([1, 1, 1, 2, 2, 2])] * 2)
NOT_POSITIVE = C - np.diag([0, 0, 0, 100, 0, 0])


def npy(array):
    return saved(lambda stream: np.save(stream, np.asarray(array)))


def in_vasp_order(matrix):
    return matrix[np.ix_(VASP, VASP)]


#: name: (the file, the advice, that advice as arguments, the tensor)
ADVISED = {
    "order": ("LS-DYNA order\n" + lines(in_vasp_order(C)), "--components", {"components": "xx yy zz xy yz zx"}, A),
    "notation": ("Kelvin's way\n" + exact(MANDEL), "--notation mandel", {"notation": "mandel"}, A),
    "factor": ("all values divided by 100\n" + exact(C / 100), '--unit "10^2 GPa"', {"unit": "10^2 GPa"}, A),
    "compliance": ("Compliance\n" + exact(S), "--unit 1/GPa", {"unit": "1/GPa"}, A),
    "density": ("density-normalised Cij\nwhich were\nin Pa\n" + lines(), "m^2/s^2", {"unit": "m^2/s^2"}, A),
    "symmetry": (
        "C11,C12,C13,C33,C44\n164,36,53,63,39\n",
        "--symmetry",
        {"symmetry": "hexagonal"},
        tb.from_voigt(ZINC),
    ),
    "asymmetric text": (lines(C + SKEW), "--symmetrize", {"symmetrize": True}, A),
    "asymmetric table": (table([C + SKEW], "a"), "--symmetrize", {"symmetrize": True}, A),
    "asymmetric record": (json.dumps({"stiffness": (C + SKEW).tolist()}), "--symmetrize", {"symmetrize": True}, A),
    "asymmetric list": (json.dumps((C + SKEW).tolist()), "--symmetrize", {"symmetrize": True}, A),
    "asymmetric array": (npy(C + SKEW), "--symmetrize", {"symmetrize": True}, A),
    "asymmetric run": (vasp_block("TOTAL ELASTIC MODULI", C + SKEW), "--symmetrize", {"symmetrize": True}, A),
    "title": ("Frozen ion part\n" + lines(), "--format matrix", {"format": "matrix"}, A),
    "MSAT": (
        lines([[0, *NOT_POSITIVE[np.triu_indices(6)], 3000]]),
        "--format msat",
        {"format": "msat"},
        tb.from_voigt(NOT_POSITIVE),
    ),
    "key": (saved(lambda s: np.savez(s, first=2 * C, second=C)), "--key", {"key": "second"}, A),
    "stack": (npy([C, C]), "--kind stiffness", {"kind": "stiffness"}, A),
    "felupe": (npy(FIELD.permute(2, 3, 4, 5, 0, 1)), "--axes-first", {"axes_first": True}, FIELD),
    "flat field": (npy(FIELD.view(4, 2, 9, 9)), "--shape 3 3", {"shape": (3, 3)}, FIELD),
    "flat tangent": (npy(FIELD[0, 0].view(9, 9)), "--shape 3 3", {"shape": (3, 3)}, FIELD[0, 0]),
    "rows": (exact(SAMPLES.view(20, 6).numpy()), "--shape", {"shape": (2, 3)}, tb.covariance(SAMPLES)),
    "flat samples": (npy(SAMPLES.view(20, 6)), "--shape", {"shape": (2, 3)}, tb.covariance(SAMPLES)),
    "batched samples": (npy(SAMPLES[None]), "--kind samples", {"kind": "samples"}, tb.covariance(SAMPLES)),
}


@pytest.mark.parametrize("name", ADVISED)
def test_the_advice_of_a_refusal_gives_the_right_numbers(read, name, tmp_path, capsys):
    content, flag, options, expected = ADVISED[name]
    with pytest.raises(ReadError, match=f"{next(iter(options))}=") as refusal:
        read(content)
    assert " --" not in str(refusal.value)
    assert main(["eig", str(tmp_path / "input")]) == 2
    assert flag in capsys.readouterr().err

    source = read(content, **options)
    close(source.tensor.to_dense(), expected.to_dense(), 1e-8)
    assert name.startswith("asymmetric") == any("symmetrised" in note for note in source.notes)


def test_a_flag_that_the_file_itself_holds_is_quoted_as_it_is(read):
    with pytest.raises(ReadError, match=r"'made with --unit kbar, then divided by 10'.* unit="):
        read("made with --unit kbar, then divided by 10\n" + lines())


def test_a_field_in_felupes_order_is_not_called_samples(read):
    with pytest.raises(ReadError) as refusal:
        read(ADVISED["felupe"][0])
    assert "samples" not in str(refusal.value)


RELAXED = " Elastic Tensor (relaxed ion) (unit:10^2GP):\n\n"
CLAMPED_COMPLIANCE = "\n Compliance Tensor (clamped ion) (unit: 10^-2GP^-1):\n\n" + exact(100 * S)
BEYOND_HELP = {
    "holds NaN": RELAXED + "  NaN  NaN  NaN  NaN  NaN  NaN\n" * 6 + CLAMPED_COMPLIANCE,
    "no matrix follows": RELAXED + "  ******  ******  ******\n" * 6 + CLAMPED_COMPLIANCE,
    "finished": " THIS ROUTINE FINDS THE NON ZERO ELEMENTS OF THE ELASTIC TENSOR\n | 1 A  1 B  1 B |\n",
    "version 7.3": b"MATLAB 7.0 MAT-file, HDF5 schema 0.05".ljust(124) + b"\0\2IM" + bytes(400),
}


@pytest.mark.parametrize("cause", BEYOND_HELP)
def test_a_failed_run_names_its_cause_and_no_option(read, cause):
    with pytest.raises(ReadError, match=cause) as refusal:
        read(BEYOND_HELP[cause])
    assert "=" not in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    ["A = zeros(2,2,2,2);\nA(1,1,1,1) = 2; A(2,2,2,2) = 2;\n", "[part]\n  values = '1.5 2.5 3.5 4.5 5.5'\n", "Hello\n"],
)
def test_an_unknown_format_is_called_that(read, text):
    with pytest.raises(ReadError, match="no known format"):
        read(text)


HINTED = {
    "order": (in_vasp_order(ZINC), {"components": "11 22 33 12 23 13"}),
    "notation": (ZINC * TO_MANDEL, {"notation": "mandel"}),
    "both": (in_vasp_order(ZINC) * TO_MANDEL, {"notation": "mandel", "components": "11 22 33 12 23 13"}),
}


@pytest.mark.parametrize("name", HINTED)
def test_numbers_that_are_hexagonal_only_another_way_get_a_note(read, name):
    matrix, options = HINTED[name]
    (note,) = read(exact(matrix)).notes
    assert re.findall(r"(\w+)=", note) == list(options)
    source = read(exact(matrix), **options)
    close(tb.to_voigt(source.tensor), ZINC)
    assert not any("hexagonal" in note for note in source.notes)


def test_isotropy_speaks_of_the_notation_in_both_directions_and_in_a_plane(read):
    isotropic = tb.to_voigt(tb.gallery.isotropic(60.0, 40.0)).numpy()
    assert 'notation="mandel"' in read(exact(isotropic * TO_MANDEL)).notes[-1]
    assert any('notation="voigt"' in note for note in read("Mandel notation\n" + exact(isotropic)).notes)
    assert 'notation="mandel"' in read("130 32 0\n32 130 0\n0 0 98\n").notes[-1]


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_a_hexagonal_material_about_any_axis_gets_no_note(read, axes):
    order = [*axes, *(axis + 3 for axis in axes)]
    assert read(lines(ZINC[np.ix_(order, order)])).notes == []


#: name: (the file, its unit)
UNITS = {
    "two copies": ("Raw Cij\n" + exact(10 * C) + "Converted (in GPa)\n" + exact(C), "GPa"),
    "another matrix's": ("Cij\n" + lines() + "Clamped part (kbar)\n" + lines(C + np.eye(6)), None),
    "under another matrix": (
        "Cij\n" + lines() + "Clamped part\n" + lines(C + np.eye(6)) + "in units of 10 GPa\n",
        None,
    ),
    "a table's below": ("Cij\n" + lines() + "Extremes\nMax(GPa/100) Min(GPa/100)\n1.9 0.7\n", None),
    "a table's above": ("Extremes in kbar\n1.9 0.7\nCij\n" + lines(), None),
    "a number's": ("Cij (GPa)\n" + lines() + "Maximum in GPa/100: 1.9\n", "GPa"),
    "the file's": ("all values in GPa\n300 0.1\nCij\n" + lines(UPPER), "GPa"),
}


@pytest.mark.parametrize("name", UNITS)
def test_a_unit_belongs_to_the_matrix_that_it_heads(read, name):
    text, unit = UNITS[name]
    source = read(text)
    close(source.tensor, A)
    assert source.unit == unit


def test_a_record_of_jarvis_is_in_vasps_order(read):
    source = read(json.dumps([{"jid": "JVASP-1", "elastic_tensor": in_vasp_order(C).tolist()}]))
    close(source.tensor, A)
    assert source.unit == "GPa"


@pytest.mark.parametrize(
    "text",
    [
        repr(tuple(map(tuple, C.tolist()))),
        "Elastic constant (stiffness) matrix in GPa:\n\n" + "\n\n".join("\n".join(map(str, row)) for row in C),
        "LAMMPS (2 Aug 2023)\n"
        + "".join(
            f'print "Elastic Constant C{i + 1}{j + 1} = ${{C}}"\nElastic Constant C{i + 1}{j + 1} = {C[i, j]} GPa\n'
            for i, j in zip(*np.triu_indices(6), strict=True)
        ),
    ],
    ids=["tuples", "one number a line", "echoed commands"],
)
def test_other_layouts_of_known_formats(read, text):
    close(read(text).tensor, A)


@needs_data
def test_reported_files():
    for name, expected in json.loads((DATA / "reported_files" / "expected.json").read_text()).items():
        try:
            source = tb.io.read(DATA / "reported_files" / name, **expected.get("options", {}))
        except ReadError:
            assert "refuse" in expected["outcome"], name
            continue
        assert "read" in expected["outcome"], name
        assert source.unit == expected["unit"], name
        found = tb.m_eig(source.tensor).value.flatten()
        torch.testing.assert_close(found, found.new_tensor(expected["smallest"]), rtol=1e-6, atol=0)
