import pytest
import torch

import torchbiq as tb
from tests.support import DATA, close, needs_data
from torchbiq import bounds, gallery


def changed(value, *entries):
    A = gallery.qi_cui_7_1(symmetric=True)
    for entry in entries:
        A[tuple(int(digit) - 1 for digit in entry)] = value
    return A


def test_qi_cui_table_1():
    intervals = bounds.gershgorin(
        torch.stack(
            [gallery.qi_cui_7_1(), changed(2), changed(2, "1212"), changed(2, "1312", "1213"), changed(2, "1313")]
        )
    )
    close(torch.stack([intervals.lower, intervals.upper], 1), [[-5, 13], [1, 7], [0, 7], [0, 8], [1, 7]])


@pytest.mark.parametrize(
    ("name", "unfolding", "sos", "convex", "minimum"),
    [
        ("5.1", [-0.1180, 2.1180], -0.0972, [1.5, -1], 0),
        ("5.2", [-0.4505, 0.4505], -0.25, [0.25, -0.4167], -0.25),
        ("5.3", [0, 108], 0, [54, -97.0909], 0),
    ],
)
def test_ling_examples(name, unfolding, sos, convex, minimum):
    A = gallery.load(f"ling-{name}")
    first, second, third = bounds.unfolding(A), bounds.sos(A), bounds.convex_sdp(A)
    close([first.lower, first.largest, second.lower, third.alpha, third.lower], [*unfolding, sos, *convex], 5e-5)
    close(second.upper, minimum)
    assert second.converged
    assert third.converged


def test_order_one_and_branch_and_bound_close_chois_form():
    for bracket in (bounds.sos(gallery.choi(), order=1), bounds.branch_and_bound(gallery.choi())):
        assert -2e-6 <= bracket.lower <= 0 <= bracket.upper <= 1e-12


def test_graph_and_partition_forms():
    wheel = [(i, (i + 1) % 5) for i in range(5)] + [(5, i) for i in range(5)] + [(1, 0)]
    close(tb.m_eig(gallery.graph_form(wheel)).value, -1 + 1 / 3)
    close(tb.m_eig(gallery.partition_form([1, 2, 3, 4])).value, 0)
    assert tb.certify(gallery.partition_form([1, 1, 1]), until="verdict").verdict == tb.Verdict.POSITIVE_DEFINITE


@needs_data
@pytest.mark.parametrize(("name", "clique"), [("johnson8-2-4", 4), ("hamming6-4", 4), ("MANN_a9", 16)])
def test_clique_numbers(name, clique):
    lines = (DATA / "graphs" / f"{name}.clq").read_text().splitlines()
    edges = [[int(vertex) - 1 for vertex in line.split()[1:]] for line in lines if line.startswith("e")]
    close(1 / (1 + tb.m_eig(gallery.graph_form(edges)).value), clique, 1e-6)
