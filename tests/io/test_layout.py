"""`shape` and `axes_first`."""

import io
import json

import numpy as np
import openpyxl
import pytest
import scipy.io
import torch

import torchbiq as tb
from tests.io.samples import C, saved
from tests.support import close, randn
from torchbiq.cli import main
from torchbiq.io import ReadError

SAMPLES = randn(20, 2, 3).numpy().round(3)
ROWS = SAMPLES.reshape(20, 6)
FIELD = randn(4, 2, 3, 3, 3, 3).numpy()


def npy(array):
    return saved(lambda stream: np.save(stream, array))


def text(rows, between=",", header=None, labels=None):
    body = [[*([labels[k]] if labels else []), *map(str, row)] for k, row in enumerate(rows)]
    return "".join(between.join(row) + "\n" for row in ([header] if header else []) + body)


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return saved(book.save)


SAME_SAMPLES = {
    "bare": (text(ROWS), {}),
    "spaces under a mark": (text(ROWS, " ", ["#", *"abcdef"]), {}),
    "months": (text(ROWS, ",", ["Month", *"abcdef"], [str(200001 + k) for k in range(20)]), {}),
    "dates, between titles": (
        "Returns, in percent\n\n"
        + text(ROWS, ",", ["", *"abcdef"], [f"2020-01-{k + 1:02}" for k in range(20)])
        + "Source: none\n",
        {},
    ),
    "pandas": (text(ROWS, ",", ["", *"012345"], list(map(str, range(20)))), {}),
    "pandas with no index": (text(ROWS, ",", list("012345")), {}),
    "an index with no title": (text(ROWS, "\t", labels=list(map(str, range(20)))), {}),
    "a class at the end": (text([[*row, "cat"] for row in ROWS.tolist()]), {}),
    "decimal commas": (text(ROWS, ";").replace(".", ","), {}),
    "a sample in each column": (text(ROWS.T), {"axes_first": True}),
    "JSON": (json.dumps(ROWS.tolist()), {}),
    "a spreadsheet": (workbook([list("abcdef"), *ROWS.tolist()]), {}),
    "flat array": (npy(ROWS), {}),
    "flat array, turned": (npy(ROWS.T), {"axes_first": True}),
    "already of that shape": (npy(SAMPLES), {}),
    "trials last": (saved(lambda s: scipy.io.savemat(s, {"x": SAMPLES.transpose(1, 2, 0)})), {"axes_first": True}),
}


@pytest.mark.parametrize("kind", ["auto", "samples"])
@pytest.mark.parametrize("name", SAME_SAMPLES)
def test_samples(read, name, kind):
    content, options = SAME_SAMPLES[name]
    source = read(content, kind=kind, shape=(2, 3), **options)
    assert source.kind == "samples"
    close(source.tensor.to_dense().reshape(6, 6), np.cov(ROWS.T, bias=True))


def test_rows_of_whole_numbers_are_no_sparse_entries(read):
    counts = np.arange(80).reshape(20, 4) * 7 % 11 + 1
    close(read(text(counts, " "), shape=(2, 2)).tensor.to_dense().reshape(4, 4), np.cov(counts.T, bias=True))


def test_trials_last_may_have_a_batch_behind_them(read):
    subjects = randn(2, 3, 20, 5)
    source = read(npy(subjects.numpy()), kind="samples", axes_first=True)
    close(source.tensor.to_dense(), tb.covariance(subjects.permute(3, 2, 0, 1)).to_dense())


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (FIELD.reshape(4, 2, 9, 9), {"kind": "biquadratic"}),
        (FIELD.reshape(4, 2, 9, 9), {"shape": (3, 3)}),
        (FIELD.reshape(4, 2, 81), {"shape": (3, 3)}),
        (FIELD.transpose(2, 3, 4, 5, 0, 1), {"axes_first": True}),
        (FIELD.reshape(4, 2, 9, 9).transpose(2, 3, 0, 1), {"axes_first": True, "kind": "biquadratic"}),
    ],
)
def test_tangents(read, stored, options):
    assert np.array_equal(read(npy(stored), **options).tensor, FIELD)


def test_one_flat_tensor_as_text_or_sparse(read):
    A = randn(2, 3, 2, 3)
    close(read(text(A.view(6, 6).tolist()), kind="biquadratic", shape=(2, 3)).tensor, A)
    close(read(text(FIELD[0, 0].reshape(9, 9).tolist(), " "), kind="biquadratic").tensor, FIELD[0, 0])
    stream = io.BytesIO()
    torch.save(A[..., None].to_sparse(), stream)
    close(read(stream.getvalue(), axes_first=True).tensor.to_dense(), A[None])


@pytest.mark.parametrize(
    ("shape", "option"),
    [((2, 3, 20), "axes_first=True"), ((20, 9, 9), 'kind="biquadratic"'), ((3, 3, 3, 3, 3, 3), "axes_first=True")],
)
def test_a_default_that_could_be_either_way_names_the_option(read, shape, option):
    assert any(option in note for note in read(npy(randn(*shape).numpy())).notes)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(np.hstack([ROWS, ROWS[:, :1]])), {"shape": (2, 3)}, "7 numbers.*needs 6"),
        (text(ROWS[:, 1:], ",", ["date", *"abcde"], list(map(str, range(20)))), {"shape": (2, 3)}, "5 numbers"),
        (text(ROWS) + "1,2,3,4,5\n", {"shape": (2, 3)}, "line 21: this row has 5"),
        (text(ROWS) + "1,2,,4,5,6\n", {"shape": (2, 3)}, "line 21: column 3"),
        (text(ROWS) + "a,b,c,d,e,f\n" + text(ROWS), {"shape": (2, 3)}, "line 21"),
        (npy(SAMPLES), {"shape": (3, 2)}, "does not end in"),
        (npy(ROWS[:6]), {"kind": "biquadratic"}, "shape="),
        (npy(randn(2, 2, 4, 4).numpy()), {"kind": "biquadratic"}, "permute"),
    ],
    ids=range(8),
)
def test_refusals(read, content, options, message):
    with pytest.raises(ReadError, match=message):
        read(content, **options)


@pytest.mark.parametrize("options", [{"shape": 6}, {"shape": (2, 0)}, {"shape": (2, 3), "kind": "stiffness"}])
def test_a_bad_shape(read, options):
    with pytest.raises(ValueError, match="shape"):
        read(npy(C), **options)


def test_the_command_takes_them(tmp_path, capsys):
    (tmp_path / "columns.csv").write_text(text(ROWS.T))
    assert main(["eig", str(tmp_path / "columns.csv"), "--shape", "2", "3", "--axes-first", "--json"]) == 0
    close(json.loads(capsys.readouterr().out)["results"][0]["value"], tb.m_eig(tb.covariance(SAMPLES)).value)
