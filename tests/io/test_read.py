import gzip
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchbiq as tb
from tests.io.samples import LOWER, OUTCAR, PARTS, TEXTS, UPPER, C, lines, saved, table
from tests.support import DATA, close, needs_data, padded_choi, randn
from torchbiq.io import ReadError


def npy(array):
    return saved(lambda stream: np.save(stream, array))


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


def bomb():
    return saved(
        lambda s: np.lib.format.write_array_header_1_0(
            s, {"descr": "<f8", "fortran_order": False, "shape": (10**4,) * 4}
        )
    )


def zipped(data):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("a.npy", data)
    return stream.getvalue()


FAULTS = {
    "line 2: the matrix is not symmetric: C21": lines().replace("61.25", "68.25", 1),
    "line 6: the matrix ends after 5 of its 6": "title\n" + lines(C[:5]),
    "line 6: expected 6 numbers .* found 3": lines()[:-17],
    "line 3: 'n/a' is not a number": lines().replace("1170.25", "n/a"),
    "line 3: expected 6 .* after the text 'abc'": lines().replace("55.00 48.50", "abc 48.50"),
    "line 1: '\\(4.50\\)' is not a number": lines().replace("-4.50", "(4.50)"),
    "line 1: 'nan' is not": lines().replace("210.50", "nan"),
    "line 2: expected 5 numbers": lines(UPPER[:1] + UPPER[2:]),
    "ends after 5": lines(LOWER[:5]),
    "ends after 4": "Cell\n3.1 0 0\n0 3.1 0\n0 0 5.2\nStiffness\n" + lines(C[:4]),
    "ends after 3": "Stiffness\n" + lines(C[:3]) + "Compliance\n" + lines(np.eye(6)),
    "2 different matrices": lines() + lines(2 * C),
    'holds a compliance.*unit="1/GPa"': "Compliance\n" + lines(),
    "decimals or thousands": lines(np.abs(C) + 1, "\t", ".3f").replace("1171", "171").replace(".", ","),
    "no TOTAL .* SYMMETRIZED .* IONIC RELAXATION": PARTS,
    "TOTAL ELASTIC MODULI block is cut off": OUTCAR[:-80],
    "without C44, C55, C66": "".join(f"{i} {j} 5.5\n" for i in (1, 2, 3) for j in range(i, 4)),
    "line 3: column C11 holds 'tbd'": table([C, 2 * C], "ab").replace("421", "tbd"),
    "line 2: this row has": table([C], "a")[:-30],
    "lacks C14": "name,C11,C12,C13,C15,C22,C23,C33,C44,C55,C66\na,1,1,1,1,1,1,1,1,1,1\n",
    "occurs twice": '{"a": [[1]], "a": [[2]]}',
    "line 2: this is not valid JSON": '{"a":\n[[1,',
    "material 'a': null is not a number": json.dumps({"a": C.tolist()}).replace("72.0", "null"),
    "nest deeper": "[" * 100_000,
    "declares shape \\(10000": bomb(),
    "above the limit": zipped(bomb()),
    "limits for a sparse file": "sptensor\n4\n9000 9000 9000 9000\n1\n1 1 1 1 1.0\n",
    "declares shape \\(900": "tensor\n4\n900 900 900 900\n1.0\n",
    "declares shape \\(999": saved(lambda stream: torch.save(torch.zeros(1).expand(999, 999, 999, 999), stream)),
    "declares 2 entries, but 1": "sptensor\n4\n2 2 2 2\n2\n1 1 1 1 1.0\n",
    "line 2: indices must be": "1 1 1 1 1.0\n0 1 1 1 2.0\n",
    "Python objects": npy(np.array([{}], dtype=object)),
    "never unpickled": pickle.dumps(ReadError("any object"), protocol=2),
    "permute": npy(np.zeros((2, 2, 4, 4))),
    "NaN": npy(np.full((2, 2, 2, 2), np.nan)),
    "damaged": gzip.compress(lines().encode())[:-12],
    "empty": "",
    "neither text": b"\x89PNG\0\0\0\x01",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_name_the_file_and_the_cause(read, message):
    with pytest.raises(ReadError, match=f"input.*{message}"):
        read(FAULTS[message])


def test_a_small_file_that_unpacks_to_a_huge_one(read):
    with pytest.raises(ReadError, match="limit of 256 MiB"):
        read(gzip.compress(b"1 " * 2**22) * 40)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        tb.io.read("nowhere.txt")


SEEDS = [
    text.encode()
    for text in (
        *TEXTS.values(),
        table([C], "a"),
        json.dumps({"a": C.tolist()}),
        "sptensor\n4\n1 1 1 1\n1\n1 1 1 1 2\n",
    )
]
SEEDS += [
    npy(C),
    zipped(npy(C)),
    saved(lambda s: torch.save(torch.tensor(C), s)),
    *[saved(lambda s: scipy.io.savemat(s, {"C": C}))] * 5,
]
fuzz = settings(
    max_examples=600, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)


@fuzz
@given(st.sampled_from([b"", *SEEDS]), st.floats(0, 1), st.integers(0, 12), st.binary(max_size=12))
def test_any_bytes_give_a_result_or_a_clear_error(read, seed, place, removed, inserted):
    start = int(place * len(seed))
    try:
        source = read(seed[:start] + inserted + seed[start + removed :])
    except ReadError as error:
        # For text, the message must be one of ours and not a stray exception's.
        assert "input" in str(error)
        assert error.__cause__ is None or not (seed and seed.isascii() and place > 0.1), repr(error.__cause__)
    else:
        assert tb.as_form(source.tensor).scale.isfinite().all()


@pytest.mark.parametrize("name", [name for name in TEXTS if "entries" not in name and "ansys" not in name])
def test_losing_any_line_never_gives_another_matrix_unannounced(read, name):
    rows = TEXTS[name].splitlines()
    for lost in range(len(rows)):
        try:
            source = read("\n".join(rows[:lost] + rows[lost + 1 :]) + "\n")
        except ReadError:
            continue
        assert "*" in rows[lost] or (source.tensor.shape[0] == 3 and np.allclose(tb.to_voigt(source.tensor), C)), rows[
            lost
        ]


@pytest.mark.parametrize("A", [randn(2, 2, 3, 3, 3, 3), tb.gallery.choi(), padded_choi(3, 7)])
def test_a_saved_certificate_opens_whole(tmp_path, A):
    cert = tb.certify(A)
    tb.io.save_certificate(cert, tmp_path / "proof")
    loaded = tb.io.load_certificate(tmp_path / "proof")
    assert torch.equal(loaded.lower, cert.lower)
    assert tb.verify(A, loaded).all()


def test_certificates_of_format_1_stay_readable_and_later_ones_are_refused(tmp_path):
    stored = {
        "lower": -1.0000001,
        "upper": -1 + 1e-14,
        "x": [1.0, 0],
        "y": [0.0, 1],
        "verdict": 2,
        "closed": True,
        "tol": 1e-6,
    }
    stored |= {"argument": 4, "multiplier": [[0.0]]}
    np.savez(tmp_path / "old.npz", torchbiq_certificate=1, **stored)
    assert tb.verify(tb.gallery.qi_cui_3_3(), tb.io.load_certificate(tmp_path / "old.npz"))
    np.savez(tmp_path / "unsaid.npz", torchbiq_certificate=2, **stored)
    with pytest.raises(ReadError, match="'largest' is missing"):
        tb.io.load_certificate(tmp_path / "unsaid.npz")
    np.savez(tmp_path / "new.npz", torchbiq_certificate=3, **stored)
    with pytest.raises(ReadError, match="newer"):
        tb.io.load_certificate(tmp_path / "new.npz")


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
