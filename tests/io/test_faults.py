"""A damaged or hostile file gives a clear error, and never another matrix."""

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
from tests.io.samples import LOWER, OUTCAR, PARTS, TEXTS, UPPER, C, lines, npy, saved, table
from torchbiq.io import ReadError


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
