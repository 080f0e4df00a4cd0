"""What only exact verification can tell. `test_verify` holds it to everything that the floating one must reject."""

import math
import operator
import random
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import randn
from torchbiq.certificate import Argument
from torchbiq.certificate.exact.integers import are_psd, product


def whole(rows, columns, bits, seed=0):
    source = random.Random(seed)
    return np.array([[source.randint(-(2**bits), 2**bits) for _ in range(columns)] for _ in range(rows)], object)


@pytest.mark.parametrize(("terms", "bits"), [(3, 1), (40, 62), (40, 63), (700, 200), (2100, 21)])
def test_products_are_exact(terms, bits):
    left, right = whole(40, terms, bits), whole(35, terms, bits, 1)
    left[0], right[0] = 2**bits - 1, 1 - 2**bits
    assert (product(left, right) == left @ right.T).all()


@pytest.mark.parametrize("size", [2, 9, 40])
def test_one_unit_decides_whether_a_matrix_is_psd(size):
    factor = whole(size, size - 1, 100)
    singular, eye = factor @ factor.T, np.eye(size, dtype=object)
    assert not are_psd((singular - eye)[None])
    assert are_psd(singular[None]) == (size < 40)  # a large singular matrix is not shown to be
    assert are_psd(np.stack([singular + eye * 2**170, 0 * eye]))
    assert not are_psd(np.stack([singular + eye * 2**170, -eye]))


def claim(cert, lower):
    return replace(cert, lower=torch.tensor(lower, dtype=torch.float64))


def test_the_minimum_itself_is_accepted_and_the_next_float_is_not():
    A = torch.tensor([[3.0, 1.0], [1.0, 3.0]]).view(2, 1, 2, 1)
    cert = tb.certify(A)
    assert tb.verify(A, claim(cert, 2.0), exact=True)
    assert not tb.verify(A, claim(cert, math.nextafter(2, 3)), exact=True)


def tiny_negative(kind):
    """Forms whose one entry is just below 2^k, where float64 stores 2^k."""
    if kind == "integers":
        return np.array([[[[2**62 - 1]]]]), 2.0**62
    if kind == "repeats":
        return tb.SparseForm(torch.zeros(4, 2, dtype=torch.long), [1.0, -1e-30], (1, 1)), 1.0
    if kind == "factors":
        return tb.FactoredForm(np.array([[[2**62 - 1]]])), 2.0**124
    return tb.covariance([[[1e-30]], [[2.0]]]), 1.0


@pytest.mark.parametrize("kind", ["integers", "repeats", "factors", "samples"])
def test_the_callers_numbers_are_checked_and_not_their_rounding(kind):
    A, rounded = tiny_negative(kind)
    cert = tb.certify(A)
    for form in (A, -operator.neg(tb.as_form(A)), tb.as_form(A).flatten().select(0).to("cpu")):
        assert tb.as_form(form).to_dense() == rounded
        assert tb.verify(form, claim(cert, math.nextafter(rounded, 0)), exact=True)
        assert not tb.verify(form, claim(cert, rounded), exact=True)


@pytest.mark.parametrize(
    "make", [tb.covariance, lambda X: tb.covariance(X.float(), 1), lambda X: tb.covariance(X).to_dense().to_sparse()]
)
def test_each_problem_of_a_batch_is_read_from_its_own_place(make):
    A, order = tb.as_form(make(randn(2, 3, 9, 2, 3))), torch.tensor([1, 0])
    cert = tb.certify(A.select(order))
    assert tb.verify(A.select(order), cert, exact=True).all()
    assert not tb.verify(A, cert, exact=True).any()
    assert tb.verify(A.select(order[:0]), tb.certify(A.select(order[:0])), exact=True).shape == (0, 3)


def test_large_forms_with_short_proofs_are_checked_and_others_refused():
    A = tb.covariance(randn(3, 150, 150))
    cert = tb.certify(A, until="verdict", time_limit=1)
    assert tb.verify(A, cert, exact=True)
    with pytest.raises(ValueError, match=r"needs about [\d,]+ s and [\d,.]+ GiB"):
        tb.verify(A, replace(cert, proof=replace(cert.proof, argument=torch.tensor(Argument.MULTIPLIER))), exact=True)


def test_a_negated_or_conjugated_view_is_its_numbers():
    A = randn(3, 3, 3, 3)
    view = torch.complex(A, -A).conj().imag
    assert view.is_neg()
    cert = tb.certify(view)
    assert tb.verify(view, cert, exact=True)
    assert tb.verify(A, replace(cert, x=torch.complex(cert.x, -cert.x).conj().imag), exact=True)
    assert not tb.verify(-A, cert, exact=True)
    for form in (tb.FactoredForm(view[0]), tb.covariance(view[0])):
        assert tb.verify(form, tb.certify(form), exact=True)
