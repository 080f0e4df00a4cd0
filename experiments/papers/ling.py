"""Ling, Nie, Qi and Ye (2009): Examples 5.1 to 5.3 and Table 1."""

import functools
import time

import torchbiq as tb
from experiments import inputs
from experiments.papers.report import Report

QUANTITIES = ("λmin(B)", "λmax(B)", "SOS bound", "its point's value", "α", "convex SDP bound")
ROUNDINGS = ("convex SDP, rounded", "unfolding, rounded")
# The published QUANTITIES, and then the ROUNDINGS.
EXAMPLES = {
    "5.1": ((-0.118, 2.118, -0.0972, 0, 1.5, -1), (0, 0)),
    "5.2": ((-0.4505, 0.4505, -0.25, -0.25, 0.25, -0.4167), (-0.25, 0)),
    "5.3": ((0, 108, 0, 0, 54, -97.0909), (0, 0)),
}
# The bound, the rounded value and the seconds, for SOS, the convex SDP and the minimum eigenvalue method.
TABLE_1 = {
    (6, 7): ((-260.31, -260.31, 0.39), (-417.54, -257.50, 0.12), (-311.88, -251.17, 0.01)),
    (5, 8): ((-119.14, -119.14, 0.21), (-246.91, -45.71, 0.09), (-146.28, -116.42, 0.01)),
    (7, 8): ((-268.10, -268.10, 1.03), (-337.78, -263.78, 0.28), (-309.76, -262.41, 0.03)),
    (7, 9): ((-565.19, -565.19, 1.79), (-587.20, -564.91, 0.43), (-605.64, -563.64, 0.04)),
    (8, 9): ((-526.71, -526.71, 3.45), (-593.00, -525.31, 0.57), (-591.49, -521.98, 0.04)),
    (9, 9): ((-609.39, -609.39, 6.45), (-783.48, -602.14, 0.84), (-695.60, -597.92, 0.06)),
    (10, 10): ((-752.19, -752.19, 18.81), (-1003.22, -739.71, 1.59), (-880.63, -738.41, 0.10)),
    (11, 11): ((-362.66, -362.66, 54.46), (-980.97, -342.77, 2.84), (-444.13, -334.49, 0.17)),
    (12, 12): ((-499.41, -499.41, 142.18), (-982.55, -483.11, 4.29), (-623.55, -474.42, 0.31)),
    (13, 13): (None, (-491.36, -7.06, 5.15), (-35.48, -14.12, 0.48)),
    (14, 14): (None, (-509.56, -66.72, 7.59), (-82.96, -73.14, 0.67)),
    (20, 20): (None, (-1360.31, -220.52, 75.23), (-250.54, -231.30, 5.43)),
    (50, 50): (None, None, (-9.34, -4.76, 2.14)),
    (100, 100): (None, None, (-9.28, -8.88, 28.54)),
    (150, 150): (None, None, (-13.26, -11.30, 190.45)),
    (200, 300): (None, None, (-8.17, -6.46, 1256.63)),
    (300, 300): (None, None, (-8.41, -6.32, 1678.65)),
    (300, 600): (None, None, (-8.20, -7.06, 17826.25)),
}

QUICK_SIZES = ((6, 7), (5, 8), (9, 9), (12, 12), (100, 100), (300, 600))
SPARSE_FROM = 50  # the paper's tensors are sparse from this size on
ENTRIES_AT_LARGEST = 250_000  # our choice for (300, 600); smaller sizes have as many for each row of the unfolding
SPARSE_SOS_ITERATIONS = 20  # the paper has no SOS figure there, and every iterate gives a valid bound
FOUR_DECIMALS = 5e-5
TWO_DECIMALS = 5e-3


def example_rows(report: Report, name, published, published_roundings):
    A = tb.gallery.load(f"ling-{name}")
    unfolding = tb.bounds.unfolding(A)
    sos = tb.bounds.sos(A)
    convex = tb.bounds.convex_sdp(A)
    ours = (unfolding.lower, unfolding.largest, sos.lower, sos.upper, convex.alpha, convex.lower)
    for quantity, expected, found in zip(QUANTITIES, published, ours, strict=True):
        verdict = report.agree(f"Ling {name}, {quantity}", [found], [expected], FOUR_DECIMALS)
        yield [name, quantity, expected, f"{found:z.4f}", verdict]
    for quantity, expected, found in zip(ROUNDINGS, published_roundings, (convex.upper, unfolding.upper), strict=True):
        yield [name, quantity, expected, f"{found:z.4f}", "not comparable"]


def examples(report: Report) -> None:
    rows = []
    for name, (published, roundings) in EXAMPLES.items():
        rows += example_rows(report, name, published, roundings)
    bound = float(tb.bounds.sos(tb.gallery.choi(), order=1).lower)
    verdict = report.agree("Ling 5.1, order 1", [bound], [0], 1e-6)
    rows.append(["5.1", "SOS bound of order 1", "(minimum 0)", f"{bound:z.4f}", verdict])
    note = "These roundings start from a repeated eigenvalue, whose eigenvectors are a solver's arbitrary choice."
    report.table("Ling Examples 5.1 to 5.3", ["example", "quantity", "published", "ours", ""], rows, note)


def timed(method, A):
    """A bracket and its cell of the table. The bracket is None if the method cannot take this size."""
    start = time.perf_counter()
    try:
        bracket = method(A)
    except tb.TooLargeError:
        return None, "too large"
    seconds = time.perf_counter() - start
    mark = ""
    if bracket.estimate:
        mark = " (estimate)"
    elif not getattr(bracket, "converged", True):
        mark = " (stopped)"
    return bracket, f"{bracket.lower:.2f}{mark}, {bracket.upper:.2f}, {seconds:.2f} s"


def published_cell(figures):
    if figures is None:
        return "-"
    bound, value, seconds = figures
    return f"{bound:.2f}, {value:.2f}, {seconds:.2f} s"


def relaxations(m, n):
    """The brackets and the cells of SOS, the convex SDP and the unfolding, on a random tensor."""
    sos = functools.partial(tb.bounds.sos, tol=1e-6, time_limit=None)
    if m < SPARSE_FROM:
        A = tb.gallery.gaussian(m, n)
    else:
        A = inputs.sparse_gaussian(m, n, ENTRIES_AT_LARGEST * m * n // (300 * 600))
        sos = functools.partial(sos, max_iter=SPARSE_SOS_ITERATIONS)
    results = [timed(method, A) for method in (sos, tb.bounds.convex_sdp, tb.bounds.unfolding)]
    return zip(*results, strict=True)


def findings_hold(brackets, paper_ran_sos):
    found = [bracket for bracket in brackets if bracket is not None]
    best_bound = max(bracket.lower for bracket in found)
    best_value = min(bracket.upper for bracket in found)
    ordered = best_bound <= best_value + 1e-8
    if not paper_ran_sos:
        return ordered
    sos = brackets[0]
    attained = sos.upper - sos.lower < TWO_DECIMALS
    return ordered and attained and sos.lower == best_bound


def table_1(report: Report) -> None:
    rows = []
    for (m, n), published in TABLE_1.items():
        if report.quick and (m, n) not in QUICK_SIZES:
            continue
        brackets, cells = relaxations(m, n)
        holds = findings_hold(brackets, paper_ran_sos=published[0] is not None)
        rows.append([(m, n), "published", *map(published_cell, published), ""])
        rows.append(["", "ours", *cells, report.holds(f"Ling Table 1, ({m}, {n})", holds)])
    header = ["(m, n)", "", "SOS (4.2)", "convex SDP (4.7)", "minimum eigenvalue (4.4)", ""]
    note = (
        "Each cell is the bound, the value of the point, and the time. The paper gives neither its variance nor "
        "its sparsity, so values are not comparable. Its findings are checked: every bound lies below every value, "
        "and up to (12, 12) the SOS bound is the best and is attained."
    )
    report.table("Ling Table 1: random tensors", header, rows, note)


def run(report: Report) -> None:
    examples(report)
    table_1(report)
