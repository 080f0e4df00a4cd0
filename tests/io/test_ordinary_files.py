"""Files as people make them: with totals, headers of numbers, markup, remarks and several blocks."""

import re

import numpy as np
import openpyxl
import pytest
import scipy.io

import torchbiq as tb
from tests.io.samples import C, lines, saved
from tests.io.test_tables import TWO, assert_holds, cubic, has_note
from tests.support import close, randn
from torchbiq.io import ReadError

X = (randn(30, 6).numpy() + 2).round(3)
NAMES = [f"vial{row}" for row in range(len(X))]
STATISTICS = {"sum": X.sum(0), "mean": X.mean(0), "deviation": X.std(0, ddof=1)}


def rows(table, labels=None):
    return lines(table, ",", ".3f", labels and [f"{label}," for label in labels])


def assert_samples(source, samples=X):
    close(source.tensor.to_dense(), tb.covariance(samples.reshape(-1, 2, 3)).to_dense())


@pytest.mark.parametrize(
    "label", ["Total", "TOTAL:", "Grand total", "Mean (n = 30)", "Std. dev.", "SD", "median", "max", "Mittelwert"]
)
def test_a_closing_summary_is_told_by_its_label_among_samples_and_materials(read, label):
    source = read("plot,a,b,c,d,e,f\n" + rows(X, NAMES) + rows([np.arange(6)], [label]), shape=(2, 3))
    assert_samples(source)
    assert has_note(source, "line 32, a summary row")
    source = read(f"name,C11,C12,C44\na,170,120,75\nb,250,60,40\n{label},9,8,7\n")
    assert_holds(source, TWO)
    assert has_note(source, "line 4, a summary row")


@pytest.mark.parametrize("labels", [None, [*NAMES, "Yhteensä", "x", "y"]])
@pytest.mark.parametrize("names", [["sum"], ["mean"], ["deviation"], list(STATISTICS)])
def test_or_by_its_numbers(read, labels, names):
    source = read(rows([*X, *(STATISTICS[name] for name in names)], labels), shape=(2, 3))
    assert_samples(source)
    assert has_note(source, "line 31, a summary row")


def test_materials_too_but_not_hills_mean_of_two(read):
    constants = np.array([170, 120, 75]) + 5 * randn(6, 3).numpy().round(2)
    source = read("C11,C12,C44\n" + rows([*constants, constants.mean(0)]))
    assert_holds(source, [cubic(*row) for row in constants])
    assert len(read("name,C11,C12,C44\nVoigt,170,120,75\nReuss,160,110,65\nHill,165,115,70\n").names) == 3


def test_a_subtotal_is_left_out_anywhere_but_a_name_like_one_is_not(read):
    labels = [*NAMES[:9], "SD", "Subtotal", *NAMES[10:]]
    assert_samples(read(rows([*X[:10], X[:10].sum(0), *X[10:]], labels), shape=(2, 3)))


def test_a_column_of_totals_where_columns_are_samples(read):
    header = ",".join([*NAMES, "Total"]) + "\n"
    table = rows(np.vstack([X, X.sum(0)]).T)
    for text in (header + table, table):
        assert_samples(read(text, shape=(2, 3), axes_first=True))


WAVELENGTHS = "400,410,420,430,440,450\n"


@pytest.mark.parametrize(
    "text",
    [
        "sample," + WAVELENGTHS + rows(X, NAMES),
        ("sample," + WAVELENGTHS + rows(X, NAMES)).replace(",", ", "),
        "," + WAVELENGTHS + rows(X, NAMES),
        ",3,1,2,1,2,3\n" + rows(X, NAMES),
        "nm,1.5,1.7,2,2.1,2.5,3\n" + rows(X, NAMES),
        "sample," + WAVELENGTHS + rows(X, range(1, 31)),
        WAVELENGTHS + rows(X, NAMES),
        WAVELENGTHS + rows(X),
        "a,b,c,d,e,f\n" + WAVELENGTHS + rows(X),
        "0.5,1,1.5,2,2.5,3\n" + rows(X),
    ],
)
def test_a_header_of_numbers_is_no_sample(read, text):
    source = read(text, shape=(2, 3))
    assert_samples(source)
    assert has_note(source, "a header of numbers")


@pytest.mark.parametrize("seed", range(8))
def test_ordinary_samples_all_stay(read, seed):
    numbers = randn(12 + 30 * seed, 6, seed=seed).numpy()
    counts = np.abs(2 * numbers).round()
    counts[0] = np.arange(1, 7)
    for table in (
        numbers.round(3),
        np.sort(numbers).round(3),
        counts,
        (numbers > 1.5) * 1.0,
        np.exp(3 * numbers).round(3),
    ):
        assert_samples(read(rows(table), shape=(2, 3)), table)


def test_labels_with_line_breaks_inches_and_number_signs(read):
    labels = ['"upper\nmeadow"', '5" pipe', "#3", *NAMES[3:]]
    assert_samples(read("site,a,b,c,d,e,f\n" + rows(X, labels), shape=(2, 3)))
    with pytest.raises(ReadError, match="line 32: column 7 holds 'x'"):
        read(rows(X, labels) + "last,1,2,3,4,5,x\n", shape=(2, 3))


@pytest.mark.parametrize(
    "title",
    [
        "C<sub>{}</sub> [GPa]",
        "<i>C</i><sub>{}</sub><br>(GPa)",
        "$C_{{{}}}$ (GPa)",
        "**C{}** (GPa)",
        '"C{}\n(GPa)"',
        "*C*~{}~/GPa",
    ],
)
def test_markup_in_a_header(read, title):
    source = read(f"x,y,{','.join(map(title.format, (11, 12, 44)))}\n10,90,170,120,75\n30,70,250,60,40\n")
    assert_holds(source, TWO)
    assert source.unit == "GPa"


@pytest.mark.parametrize("remark", ["Along an edge (C[100]) = 2.50e-03", "C[110] = 220 GPa", "K = 137", "E<111> = 190"])
@pytest.mark.parametrize("place", [1, 3])
def test_a_remark_with_numbers_in_a_report(read, remark, place):
    report = ["C11 = 170 GPa", "C12 = 120 GPa", "C44 = 75 GPa"]
    report.insert(place, remark)
    assert_holds(read("\n".join(report)), TWO[:1])


@pytest.mark.parametrize("damaged", ["Cl2 = 120", "C[1,2] = 120", "C1 2 = 120"])
def test_but_a_damaged_entry_is_no_remark(read, damaged):
    with pytest.raises(ReadError, match="line 2: expected an entry"):
        read(f"C11 = 170\n{damaged}\nC44 = 75\n")


@pytest.mark.parametrize(
    ("title", "unit"), [("A 2D isotropic layer", "GPa"), ("isotropic", "N/m"), ("hexagonal", "N/m")]
)
def test_two_constants_of_a_sheet_make_a_plane_material(read, title, unit):
    source = read(f"{title}\nC11 = 140 {unit}\nC12 = 40 {unit}\n")
    close(tb.to_voigt(source.tensor), [[140, 40, 0], [40, 140, 0], [0, 0, 50]])
    assert read("isotropic\nC11 = 140 GPa\nC12 = 40 GPa\n").tensor.shape[-1] == 3


@pytest.mark.parametrize("names", [("first", "second"), ("Sample 1", "Sample 2"), ("300 K", "400 K")])
@pytest.mark.parametrize("preamble", ["", "Elastic constants (GPa)\n\n"])
@pytest.mark.parametrize("header", ["", "xx yy zz yz xz xy\n"])
def test_named_blocks_are_a_batch(read, names, preamble, header):
    source = read(
        preamble + "\n".join(f"{name}\n{header}{lines(M)}" for name, M in zip(names, (C, 2 * C), strict=True))
    )
    assert_holds(source, [C, 2 * C])
    assert source.names == list(names)
    assert source.unit == ("GPa" if preamble else None)


def test_named_blocks_down_a_sheet_with_the_name_beside_each(read):
    book = openpyxl.Workbook()
    for name, matrix in zip(("Cu", "Ni"), TWO, strict=True):
        for label, row in zip([name, *[None] * 5], matrix.tolist(), strict=True):
            book.active.append([label, *row])
    source = read(saved(book.save))
    assert_holds(source, TWO)
    assert source.names == ["Cu", "Ni"]


def test_blocks_that_are_no_materials_or_are_damaged_are_not_a_batch(read):
    assert_holds(read(f"Stiffness\n{lines()}Errors\n{lines(np.abs(C) / 50)}"), [C])
    with pytest.raises(ReadError, match="ends after 5"):
        read(f"first\n{lines()}second\n{lines(2 * C)}third\n{lines(C[:5])}")


def mat(array):
    return saved(lambda stream: scipy.io.savemat(stream, {"X": array}))


@pytest.mark.parametrize("join", [np.vstack, np.hstack])
def test_matrices_that_are_joined_in_one_array(read, join):
    assert_holds(read(mat(join(TWO))), TWO)


def test_a_mat_file_is_folded_by_columns_unless_told_otherwise(read):
    samples = X.reshape(30, 2, 3)
    source = read(mat(samples.reshape(30, 6, order="F")), shape=(2, 3))
    assert_samples(source)
    assert has_note(source, "by columns, as MATLAB's reshape lays it out; if NumPy's did, pass unfolded=\"rows\"")
    assert_samples(read(mat(X), shape=(2, 3), unfolded="rows"))
    assert_samples(read(rows(samples.reshape(30, 6, order="F")), shape=(2, 3), unfolded="columns"))
    assert_samples(read(mat(samples.transpose(1, 2, 0).reshape(6, 30, order="F")), shape=(2, 3), axes_first=True))
    A = randn(4, 2, 3, 2, 3).numpy()
    for flat in ((4, 6, 6), (4, 36)):
        close(read(mat(A.reshape(flat, order="F")), kind="biquadratic", shape=(2, 3)).tensor, A)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (lines(C, ",").replace("210.50", "#DIV/0!"), {}, "line 1: '#DIV/0!' is not a number"),
        (lines(C, ",").replace("210.50", ""), {}, "line 1: expected 6 numbers"),
        (lines(C, ",").replace("210.50", "n/a"), {}, "line 1: .* after the text 'n/a'"),
        (re.sub(r"-([\d.]+)", r"(\1)", lines(C, ",")), {}, r"line \d: '\([\d.]+\)' is not a number"),
        (lines(C, ",").replace("72.00", "#N/A"), {}, "line 6: '#N/A' is not a number"),
        (rows(X[:3]) + "#REF!,1,2,3,4,5\n" + rows(X[3:]), {"shape": (2, 3)}, "line 4: column 1 holds '#REF!'"),
        ("Morning\n" + rows(X[:3]) + "\nEvening\n" + rows(X[3:]), {"shape": (2, 3)}, "line 6: .*another table"),
    ],
)
def test_a_refusal_names_the_true_cause(read, text, options, cause):
    with pytest.raises(ReadError, match=cause):
        read(text, **options)
