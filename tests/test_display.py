"""What results show at the prompt."""

import re
from fractions import Fraction

import pytest
import torch

import torchbiq as tb
from tests.support import randn
from torchbiq.applications import elasticity

QUARTZ = tb.gallery.quartz()
MIXED = torch.stack([QUARTZ, -QUARTZ, QUARTZ])


def test_a_certificate():
    assert repr(tb.certify(QUARTZ)) == "Certificate(POSITIVE_DEFINITE, 29.4925593 <= smallest <= 29.4925594)"
    assert repr(tb.certify(MIXED)) == "Certificate(batch=(3,): 2 POSITIVE_DEFINITE, 1 NOT_PSD)"
    assert repr(tb.certify(MIXED).proof) == "Proof(batch=(3,): 3 MULTIPLIER)"
    assert "<= largest <=" in repr(tb.certify(QUARTZ, which="largest"))


def test_an_open_certificate_says_why():
    A = tb.gallery.gaussian(9, 9, (2,))
    assert repr(tb.certify(A[0], time_limit=0)).endswith("open: TIME)")
    assert repr(tb.certify(A, time_limit=0)).endswith("open: 2 TIME)")


@pytest.mark.parametrize("bound", [tb.certify, tb.bounds.sos, tb.bounds.unfolding, tb.bounds.gershgorin])
@pytest.mark.parametrize("unit", [1e-200, 1.0, -1e30])
def test_a_printed_bracket_holds_the_computed_one(bound, unit):
    result = bound(unit * randn(2, 3, 2, 3))
    lower, upper = re.search(r"(\S+) <= .* <= ([^),]+)", repr(result).replace("(", " ")).groups()
    assert Fraction(lower) <= Fraction(result.lower.item())
    assert Fraction(upper) >= Fraction(result.upper.item())


def test_an_estimate_is_marked():
    assert "estimate" in repr(tb.bounds.unfolding(randn(3, 3, 3, 3).to_sparse()))


def test_searches_name_their_status():
    assert repr(tb.m_eig(QUARTZ)).startswith("MEigenpair(CONVERGED, value=29.4925594, x=[")
    stopped = tb.m_eig(randn(2, 4, 4, 4, 4), method="cg", max_iter=1)
    assert repr(stopped).startswith("MEigenpair(batch=(2,): 2 MAX_ITER, value from ")
    assert repr(tb.z_eig(tb.gallery.zeng_zhou_4_1())).startswith("ZEigenpair(CONVERGED, value=-0.872985144")
    assert "3 converged" in repr(elasticity.localization(MIXED))


def test_a_spectrum_and_the_classes():
    A = tb.gallery.qi_cui_7_1(symmetric=True)
    assert repr(tb.m_spectrum(A)).startswith("Spectrum(7 real pairs: [2.5 MINIMUM, ")
    assert "may be incomplete" in repr(tb.m_spectrum(A))
    assert "2 complete" in repr(tb.m_spectrum(randn(2, 2, 2, 2, 2)))
    assert "strictly_dominant" in repr(tb.classify(A))


def test_results_with_no_numbers_print():
    assert repr(tb.certify(MIXED[:0])) == "Certificate(batch=(0,))"
    seen = []

    def value(A):
        seen.append(repr(pair := tb.m_eig(A)))
        return pair.value

    torch.func.vmap(value)(MIXED)
    assert seen == ["MEigenpair(batch=())"]


@pytest.mark.parametrize("code", [tb.Verdict, tb.Reason, tb.Status, tb.Kind, tb.certificate.Argument])
def test_a_code_is_made_from_a_tensor_of_one_element(code):
    assert code(torch.tensor(1)) is code(torch.tensor([[1]])) is code(1)
    with pytest.raises(ValueError, match="one element"):
        code(torch.tensor([1, 1]))
    with pytest.raises(ValueError, match="not a valid"):
        code(torch.tensor(1.5))


def test_a_form_prints_its_public_class():
    assert repr(tb.covariance(randn(5, 2, 3).float())) == "FactoredForm(shape=(2, 3, 2, 3), dtype=torch.float32)"
