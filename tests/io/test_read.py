import gzip
import json

import numpy as np
import pytest
import scipy.io
import torch

import torchbiq as tb
from tests.io.samples import OUTCAR, TEXTS, UPPER, C, lines, npy, saved, table
from tests.support import DATA, close, needs_data, randn
from torchbiq.io import ReadError


@pytest.mark.parametrize("name", TEXTS)
def test_every_form_of_one_matrix(read, name):
    source = read(TEXTS[name])
    close(tb.to_voigt(source.tensor), C)
    assert (source.names, source.kind, source.tensor.shape) == (["input"], "stiffness", (3, 3, 3, 3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_line_ends_and_gzip(read, encoding, newline):
    for text in ("Béryl, 20 °C\n" + lines(), OUTCAR, table([C], ["Béryl"])):
        data = text.replace("\n", newline).encode(encoding)
        close(tb.to_voigt(read(data).tensor), C)
        close(tb.to_voigt(read(gzip.compress(data)).tensor), C)


def test_conversions_are_stated(read):
    source = read(OUTCAR.replace("\n", "\n" + "padding\n" * 700_000, 1))
    assert source.unit == "GPa"
    assert all(word in " ".join(source.notes) for word in ("TOTAL", "700024", "kBar", "reordered"))
    assert "mirrored" in read(lines(UPPER)).notes[0]
    assert "averaged" in read(lines().replace("61.25", "61.26", 1)).notes[0]
    assert not read(lines()).notes
    plane = read("A sheet, N/m\n3 1 0\n1 3 0\n0 0 2\n", notation="mandel")
    close(tb.m_eig(plane.tensor).value, 1)
    assert (plane.unit, len(plane.notes)) == ("N/m", 2)


def test_many_materials(read):
    matrices, names = [C, 2 * C], ["quartz, left", "C"]
    records = [
        {"material_id": name, "elasticity": {"elastic_tensor": m.tolist()}}
        for name, m in zip(names, matrices, strict=True)
    ]
    current = [
        {"material_id": r["material_id"], "elastic_tensor": {"ieee_format": r["elasticity"]["elastic_tensor"]}}
        for r in records
    ]
    for content in (
        table(matrices, names),
        "My table\n" + table(matrices, names, ";", upper=True).replace(".", ",").replace("C1", "c1") + ";;\nTotal;1\n",
        json.dumps({name: matrix.tolist() for name, matrix in zip(names, matrices, strict=True)}),
        json.dumps(
            {name: {"elastic tensor": m.tolist(), "space group": "P1"} for name, m in zip(names, matrices, strict=True)}
        ),
        json.dumps([*records, {"material_id": "none", "elasticity": None}]),
        "// exported\n" + json.dumps({"data": current}),
        saved(lambda stream: np.savez(stream, voigt=np.stack(matrices), name=names, lower=np.zeros(2))),
    ):
        source = read(content)
        close(tb.to_voigt(source.tensor), np.stack(matrices))
        assert source.names == names


def test_tensors_in_every_container(read):
    A = randn(2, 3, 2, 3)
    entries = "".join(f"{' '.join(str(i + 1) for i in index)} {A[index].item()!r}\n" for index in np.ndindex(*A.shape))
    for content in (
        npy(A.numpy()),
        gzip.compress(npy(np.asfortranarray(A.numpy()))),
        saved(lambda stream: np.savez_compressed(stream, anything=A.numpy())),
        saved(lambda stream: torch.save(A, stream)),
        saved(lambda stream: torch.save({"weights": A.to_sparse(), "epoch": 3}, stream)),
        saved(lambda stream: scipy.io.savemat(stream, {"A": A.numpy(), "note": "text"}, do_compression=True)),
        json.dumps(A.tolist()),
        "# FROSTT\n" + entries,
        "sptensor\n4\n2 3 2 3\n36\n" + entries,
        "tensor\n4\n2 3 2 3\n" + "\n".join(map(repr, A.numpy().flatten("F").tolist())),
    ):
        close(tb.as_form(read(content).tensor).to_dense(), A, 0)


def test_shapes_that_fit_two_kinds_need_kind(read):
    stack = np.stack([C, 2 * C, 4 * C])
    with pytest.raises(ReadError, match='kind="stiffness" or kind="samples"'):
        read(npy(stack))
    assert read(npy(stack), kind="stiffness").names == ["input[0]", "input[1]", "input[2]"]
    close(read(npy(stack), kind="samples").tensor.to_dense(), tb.covariance(stack).to_dense())
    assert read(npy(stack[:, :2, :5])).kind == "samples"
    assert read(npy(stack), kind="symmetric", order=2).tensor.shape == (3, 6, 6)
    two = saved(lambda stream: np.savez(stream, first=C, second=2 * C))
    with pytest.raises(ReadError, match="key="):
        read(two)
    close(tb.to_voigt(read(two, key="second").tensor), 2 * C)


@needs_data
def test_real_files():
    for name, expected in json.loads((DATA / "files" / "expected.json").read_text()).items():
        source = tb.io.read(DATA / "files" / name)
        if "count" in expected:
            assert len(source.names) == len(source.tensor) == expected["count"]
        else:
            close(tb.to_voigt(source.tensor), expected["voigt"], 1e-8)
            close(tb.m_eig(source.tensor).value, expected["smallest"], 1e-7)
    assert tb.io.read(DATA / "files" / "ttb_tensor.tns", "array").tensor[1, 0, 2] == 20
