"""Qi and Cui (2025), Tables 1 to 3: intervals that hold every M-eigenvalue."""

import torch

import torchbiq as tb
from experiments import inputs
from experiments.papers.report import Report, listed

# The entries set to 2, and the intervals of He-Li-Wei, of Zhao and of Theorem 4.1.
TABLE_1 = [
    (None, "-", "-", (-5, 13)),
    ((), "[-1, 9]", "[1, 7]", (1, 7)),
    (("1212",), "[-3, 9]", "[-1, 7]", (0, 7)),
    (("1312", "1213"), "[-3, 11]", "[-0.8637, 8.8637]", (0, 8)),
    (("1313",), "[-2, 9]", "[0, 7]", (1, 7)),
]
# The mean intervals of the same three.
TABLE_2 = {
    (2, 2): ((-8.10, 21.36), (-2.37, 15.65), (-2.68, 16.07)),
    (2, 5): ((-60.73, 82.29), (-34.43, 56.00), (-33.60, 55.79)),
    (2, 10): ((-224.41, 261.26), (-135.97, 172.98), (-131.85, 168.69)),
    (2, 20): ((-827.48, 893.86), (-518.89, 584.25), (-496.26, 561.33)),
    (5, 2): ((-60.75, 82.43), (-34.32, 56.14), (-33.52, 55.84)),
    (5, 5): ((-598.99, 630.01), (-174.55, 205.50), (-143.27, 174.20)),
    (5, 10): ((-1821.69, 1867.11), (-498.30, 544.05), (-435.28, 481.81)),
    (5, 20): ((-5942.73, 6018.45), (-1584.09, 1660.27), (-1423.54, 1501.01)),
}
TABLE_3 = [
    [2, 2, 27, 9, 64, 18, 75, 7],
    [2, 5, 4, 51, 45, 3, 43, 54],
    [2, 10, 0, 78, 22, 0, 18, 82],
    [2, 20, 0, 95, 5, 0, 6, 94],
    [5, 2, 3, 65, 32, 3, 45, 52],
    [5, 5, 0, 100, 0, 0, 0, 100],
    [5, 10, 0, 100, 0, 0, 0, 100],
]
COLUMNS = [
    "He-Li-Wei (as published)",
    "He-Li-Wei (reconstruction)",
    "Zhao (as published)",
    "Thm 4.1, published",
    "Thm 4.1, ours",
    "",
    "block Gershgorin",
    "unfolding",
    "SOS",
]

TENSORS = 100  # in each row of Table 2
STANDARD_ERRORS = 4  # by which two means may differ


def loosened_interval(blocks):
    """The block Gershgorin interval of `(..., p, p, q, q)`, with sums of entries in place of each block's spectrum."""
    diagonal = blocks.diagonal(dim1=-2, dim2=-1)
    off_diagonal = blocks.abs().sum((-2, -1)) - diagonal.abs().sum(-1)
    norms = diagonal.abs().amax(-1) + off_diagonal
    # A block on the diagonal adds only its off-diagonal entries to the radius.
    radius = norms.sum(-1) + (off_diagonal - norms).diagonal(dim1=-2, dim2=-1)
    centres = diagonal.diagonal(dim1=-3, dim2=-2)
    return (centres.amin(-2) - radius).amin(-1), (centres.amax(-2) + radius).amax(-1)


def he_li_wei(A):
    """A reconstruction, since we lack the paper: the intersection of the loosened intervals of both sides."""
    symmetric = tb.symmetrize(A)
    x_lower, x_upper = loosened_interval(symmetric.movedim((-4, -2), (-2, -1)))
    y_lower, y_upper = loosened_interval(symmetric.movedim((-3, -1), (-2, -1)))
    return torch.maximum(x_lower, y_lower).mean(), torch.minimum(x_upper, y_upper).mean()


def block_interval(A, digits):
    found = tb.bounds.block_gershgorin(A)
    return listed([found.lower.mean(), found.upper.mean()], digits)


def tighter_intervals(A, digits):
    """The mean intervals of the unfolding and of the SOS bound."""
    unfolding = tb.bounds.unfolding(A)
    by_unfolding = [unfolding.lower.mean(), unfolding.largest.mean()]
    lower, lower_of_negative = tb.bounds.sos(torch.stack([A, -A]), tol=1e-5).lower
    by_sos = [lower.mean(), -lower_of_negative.mean()]
    return listed(by_unfolding, digits), listed(by_sos, digits)


def example_7_1(entries):
    """A row's name and tensor. None stands for the unsymmetric C."""
    if entries is None:
        return "C", tb.gallery.qi_cui_7_1(symmetric=False)
    name = "A"
    A = tb.gallery.qi_cui_7_1(symmetric=True)
    for entry in entries:
        A[tuple(int(digit) - 1 for digit in entry)] = 2
        name += f", a{entry} = 2"
    return name, A


def example_7_2(m, n, count):
    """One random integer from 1 to m + n for each orbit of the symmetry, plus (m + n) I."""
    draws = torch.randint(1, m + n + 1, (count, m, n, m, n), generator=inputs.seeded(m * 100 + n))
    i, j, k, l = torch.meshgrid(*(torch.arange(size) for size in (m, n, m, n)), indexing="ij")
    symmetric = draws[:, i.minimum(k), j.minimum(l), i.maximum(k), j.maximum(l)]
    return symmetric + (m + n) * tb.identity(m, n)


def table_1(report: Report) -> None:
    rows = []
    for entries, by_he_li_wei, by_zhao, published in TABLE_1:
        name, A = example_7_1(entries)
        found = tb.bounds.gershgorin(A)
        interval = [found.lower, found.upper]
        verdict = report.agree(f"Qi-Cui Table 1, {name}", interval, published, 1e-9)
        reconstructed = "-"
        if entries is not None:
            reconstructed = listed(he_li_wei(A), 0)
            report.holds(f"Qi-Cui Table 1, {name}, He-Li-Wei", reconstructed == by_he_li_wei)
        ours = [listed(interval, 0), verdict, block_interval(A, 4), *tighter_intervals(A, 4)]
        rows.append([name, by_he_li_wei, reconstructed, by_zhao, list(published), *ours])
    report.table("Qi-Cui Table 1: intervals for Example 7.1", ["tensor", *COLUMNS], rows)


def table_2(report: Report) -> None:
    rows = []
    solved = 2 if report.quick else TENSORS
    for (m, n), (by_he_li_wei, by_zhao, published) in TABLE_2.items():
        A = example_7_2(m, n, TENSORS)
        found = tb.bounds.gershgorin(A)
        means = [found.lower.mean(), found.upper.mean()]
        # The paper's mean has the same variance as ours.
        tolerances = [STANDARD_ERRORS * end.std() * (2 / TENSORS) ** 0.5 for end in (found.lower, found.upper)]
        verdict = report.agree(f"Qi-Cui Table 2, ({m}, {n})", means, published, tolerances)
        intervals = [listed(ends, 2) for ends in (by_he_li_wei, he_li_wei(A), by_zhao, published, means)]
        rows.append([(m, n), *intervals, verdict, block_interval(A, 2), *tighter_intervals(A[:solved], 2)])
    note = f"Means of 100 tensors, which must agree to four standard errors; the last two columns are of {solved}."
    report.table("Qi-Cui Table 2: mean intervals for Example 7.2", ["(m, n)", *COLUMNS], rows, note)


def table_3(report: Report) -> None:
    header = ["m", "n", "lz = l", "lz < l", "lz > l", "uz = u", "uz < u", "uz > u"]
    note = "Not reproduced: it needs Zhao's bound, from another paper."
    report.table("Qi-Cui Table 3, as published", header, TABLE_3, note)


def run(report: Report) -> None:
    table_1(report)
    table_2(report)
    table_3(report)
