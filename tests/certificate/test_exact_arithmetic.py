"""Brackets against `fractions.Fraction`: a proof is about the numbers that were passed, over the whole float range."""

import itertools
import random
from dataclasses import replace
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import close, randn
from torchbiq.bounds.bracket import Scaled

RANGES = {torch.float64: (-1074, 1023), torch.float32: (-149, 127), torch.float16: (-24, 15)}


def exact(data):
    array = data.double().numpy() if isinstance(data, torch.Tensor) and data.is_floating_point() else np.asarray(data)
    ratio = lambda v: Fraction(*v.as_integer_ratio())  # noqa: E731
    return np.array([ratio(v) for v in array.astype(object).flat], dtype=object).reshape(array.shape)


def squares(factors, weights):
    return sum(w * np.multiply.outer(F, F) for F, w in zip(factors, weights, strict=True))


def variance(samples):
    return squares(samples - sum(samples) / len(samples), [Fraction(1, len(samples))] * len(samples))


def summed(indices, values, m, n):
    entries = np.full((m, n, m, n), Fraction(0))
    for index, number in zip(indices.T.tolist(), values, strict=True):
        entries[tuple(index)] += number
    return entries


def is_psd(M):
    M = M + M.T
    while len(M):
        if M[0, 0] < 0 or (M[0, 0] == 0 and any(M[0])):
            return False
        M = M[1:, 1:] - (np.multiply.outer(M[0, 1:], M[0, 1:]) / M[0, 0] if M[0, 0] else 0)
    return True


def assert_true_bracket(entries, found):
    """`upper` is attained, and `lower` holds for every x at several y. With n = 1 that is the whole claim."""
    m, n = entries.shape[:2]
    x, y = exact(found.x), exact(found.y)
    if found.upper < torch.inf:
        assert entries.dot(y).dot(x).dot(y).dot(x) / (x.dot(x) * y.dot(y)) <= Fraction(float(found.upper))
    for direction in [y, *np.eye(n, dtype=int).astype(object)] if found.lower > -torch.inf else []:
        acoustic = entries.dot(direction).transpose(0, 2, 1).dot(direction)
        assert is_psd(acoustic - Fraction(float(found.lower)) * direction.dot(direction) * np.eye(m, dtype=int))


def assert_proved(A, entries):
    cert = tb.certify(A, time_limit=1)
    assert_true_bracket(entries, cert)
    assert tb.verify(A, cert)
    assert tb.verify(A, cert, exact=True)
    return cert


def numbers(source, shape, dtype, power=1):
    """Around one exponent or spread over all, with zeros, repeats and near cancellations."""
    low, high = (end // power for end in RANGES[dtype])
    centre, spread = source.randint(low, high), source.choice([0, 0, 3, 60, 3000])
    drawn = []
    for _ in range(int(np.prod(shape))):
        fresh = source.uniform(-1, 1) * 2.0 ** min(max(centre + source.randint(-spread, spread), low), high)
        earlier = source.choice(drawn or [fresh])
        nearly = earlier * (1 - source.randint(1, 4) * torch.finfo(dtype).eps)
        drawn.append(source.choice([fresh, fresh, fresh, 0.0, earlier, -earlier, nearly, -nearly]))
    return torch.tensor(drawn, dtype=torch.float64).to(dtype).view(shape)


def dense(source, m, n, dtype):
    entries = numbers(source, (m, n, m, n), dtype)
    return (lambda: entries), exact(entries)


def rational(source, m, n, dtype):
    """Thirds and sevenths, and a multiple by a ratio that no float holds."""
    entries = exact(numbers(source, (m, n, m, n), dtype, 2))
    entries = entries / np.array([source.choice([1, 3, 7]) for _ in entries.flat]).reshape(entries.shape)
    ratio = source.choice([1, Fraction(-1, 3), 10**25 + 1])
    if source.random() < 0.3:
        make, entries = factored(source, m, n, dtype)
        return (lambda: make() / Fraction(ratio)), entries / ratio
    return (lambda: tb.as_form(entries) if ratio == 1 else ratio * tb.as_form(entries)), ratio * entries


def sparse(source, m, n, dtype):
    count = source.choice([1, 3, 12])
    indices = torch.tensor([[source.randrange(size) for _ in range(count)] for size in (m, n, m, n)])
    indices[2:] = indices[:2] if source.random() < 0.5 else indices[2:]
    values = numbers(source, (count,), dtype)
    coo = torch.sparse_coo_tensor(indices, values, (m, n, m, n), check_invariants=True)
    return source.choice([lambda: coo, lambda: tb.SparseForm(indices, values, (m, n))]), summed(
        indices, exact(values), m, n
    )


def factored(source, m, n, dtype):
    count = source.randint(1, 4)
    factors = numbers(source, (count, m, n), dtype, source.choice([1, 2]))
    factors = factors[:1].expand_as(factors) if source.random() < 0.3 else factors
    weights = numbers(source, (count,), source.choice([dtype, torch.float64]), source.choice([1, 100]))
    return (lambda: tb.FactoredForm(factors, weights)), squares(exact(factors), exact(weights))


def outer(source, m, n, dtype):
    count = source.randint(1, 4)
    u = numbers(source, (count, m), dtype, source.choice([1, 4]))
    v = numbers(source, (count, n), source.choice([dtype, torch.float64]), source.choice([1, 4]))
    weights = numbers(source, (count,), source.choice([dtype, torch.float64]), source.choice([1, 100]))
    products = exact(u)[:, :, None] * exact(v)[:, None]
    return (lambda: tb.OuterProductForm(u, v, weights)), squares(products, exact(weights))


def covariance(source, m, n, dtype):
    samples = numbers(source, (source.randint(1, 7), m, n), dtype, source.choice([1, 2, 2]))
    if source.random() < 0.5:  # a spread of a few units in the last place
        steps = torch.tensor([source.randint(0, 3) for _ in samples.flatten()]).view_as(samples)
        samples = (samples[:1].double() * (1 - steps.double() * torch.finfo(dtype).eps)).to(dtype)
    return (lambda: tb.covariance(samples)), variance(exact(samples))


def shrunk(source, m, n, dtype):
    samples = numbers(source, (source.randint(1, 7), m, n), dtype, source.choice([2, 4]))
    weights = numbers(source, samples.shape[:1], torch.float64, source.choice([4, 100])).abs()
    weights[0], share = weights[0] or 1.0, source.choice([0.0, 0.1, 1 - 1e-9, 1.0])
    X, w, s = exact(samples), exact(weights), Fraction(share)
    entries = squares(X - np.tensordot(w, X, 1) / sum(w), w / sum(w))
    eye = np.eye(m * n, dtype=int).astype(object).reshape(m, n, m, n)
    entries = (1 - s) * entries + s * (entries * eye).sum() / (m * n) * eye
    return (lambda: tb.covariance(samples, weights=weights, shrinkage=share)), entries


def combined(source, m, n, dtype):
    """`c A + B`, or `c A - A / d + B` with terms that all but cancel."""
    kinds = source.choices([dense, rational, sparse, factored, outer, covariance, shrunk], k=2)
    (first, a), (second, b) = (make(source, m, n, dtype) for make in source.choice([kinds, kinds[:1] * 2]))
    c = source.choice([0.1, -3.0, 2.0, 0.0, float(numbers(source, (), torch.float64, 4)) or 1.0])
    if not c or source.random() < 0.5:
        return (lambda: c * tb.as_form(first()) + second()), Fraction(c) * a + b
    entries = (Fraction(c) - 1 / Fraction(1 / c)) * a + b * Fraction(1e-30)
    return (lambda: c * (A := tb.as_form(first())) - A / (1 / c) + tb.as_form(second()) * 1e-30), entries


def in_parts(source, m, n, dtype):
    """`combined`, kept as a large sum would be."""
    make, entries = combined(source, m, n, dtype)
    return mock.patch("torchbiq.forms.arithmetic._dense_serves", lambda *_: False)(make), entries


@pytest.mark.slow
@pytest.mark.parametrize("dtype", RANGES)
@pytest.mark.parametrize("make", [dense, rational, sparse, factored, outer, covariance, shrunk, combined, in_parts])
def test_brackets_over_the_whole_float_range(make, dtype, trials=18):
    source, proved = random.Random(f"{make.__name__} {dtype}"), 0
    for m, n in itertools.islice(itertools.cycle([(1, 1), (2, 1), (3, 1), (2, 2), (1, 1), (3, 2)]), trials):
        build, entries = make(source, m, n, dtype)
        try:
            A = build()
            A, entries = (-tb.as_form(A), -entries) if source.random() < 0.3 else (A, entries)
            cert = assert_proved(A, entries)
        except ValueError as error:
            assert "overflow" in str(error) or "underflow" in str(error)
            continue
        proved += 1
        scaled = Scaled(A)
        first = scaled.restore(scaled.form.first_bound().lower, -torch.inf, torch.float64)
        assert_true_bracket(entries, replace(cert, lower=first))
        for intervals in (tb.bounds.gershgorin(A), tb.bounds.block_gershgorin(A)):
            assert_true_bracket(entries, replace(cert, lower=intervals.lower))
            assert_true_bracket(-entries, replace(cert, lower=-intervals.upper, upper=torch.inf))
        if not (bracket := tb.bounds.unfolding(A)).estimate:
            assert_true_bracket(entries, bracket)
    assert proved >= trials / 3


@pytest.mark.parametrize(
    "values",
    [
        torch.tensor([0.1] * 1000 + [-100.0]),
        torch.tensor([1e30, 1.0, -1e30], dtype=torch.float64),
        torch.tensor([2**62 + 1, -(2**62)]),
        torch.tensor([0.1] * 1000 + [-99.9375], dtype=torch.float16),
    ],
)
@pytest.mark.parametrize("gradient", [False, True])
def test_repeated_indices_are_summed_exactly(values, gradient):
    indices = torch.zeros(4, len(values), dtype=torch.long)
    values = values.clone().requires_grad_(gradient and values.is_floating_point())
    entries = summed(indices, exact(values.detach()), 1, 1)
    coo = torch.sparse_coo_tensor(indices, values, (1, 1, 1, 1), check_invariants=True)
    for A in (coo, tb.SparseForm(indices, values, (1, 1))):
        assert assert_proved(A, entries).verdict == tb.Verdict.POSITIVE_DEFINITE
        close(tb.m_eig(A).value / float(entries.sum()), 1, 1e-6)


def test_float64_weights_of_float32_factors_are_not_rounded():
    weights = torch.tensor([1, -1 - 1e-9], dtype=torch.float64)
    form, entries = tb.FactoredForm(torch.ones(2, 1, 1), weights), sum(exact(weights)) * np.ones((1, 1, 1, 1), int)
    assert assert_proved(form, entries).verdict == tb.Verdict.NOT_PSD
    assert assert_proved(-form.flatten().select(0).to(torch.float64), -entries).verdict == tb.Verdict.POSITIVE_DEFINITE
    assert_proved(form.divided(torch.tensor(4.0)), entries / 4)


def test_a_square_that_underflows_is_not_zero():
    factors = torch.full((1, 1, 1), 1e-165, dtype=torch.float64)
    form = tb.FactoredForm(factors, [-1.0])
    cert = assert_proved(form, squares(exact(factors), [-1]))
    assert not tb.verify(form, tb.certify(tb.FactoredForm(0 * factors, [-1.0])))
    assert cert.lower < 0


def test_an_entry_that_scaling_would_flush_is_not_zero():
    def diagonal(small):
        return tb.SparseForm([[0, 1], [0, 0], [0, 1], [0, 0]], [1e300, small], (2, 1))

    at_zero = tb.certify(diagonal(0.0))
    assert at_zero.upper == 0
    assert not tb.verify(diagonal(1e-300), at_zero)
    assert not tb.verify(diagonal(-1e-300), replace(at_zero, lower=0 * at_zero.lower))


def test_samples_that_float64_cannot_hold():
    steps = np.array([0, 1, 5, 2]).reshape(4, 1, 1)
    for samples in (2**62 + steps, torch.tensor(-(2**62) + steps), np.uint64(2**64 - 9) + steps.astype(np.uint64)):
        close(assert_proved(tb.covariance(samples), variance(exact(steps))).upper, 3.5)
    samples = 1 + steps * np.finfo(np.longdouble).eps
    assert assert_proved(tb.covariance(samples), variance(exact(samples))).lower > 0


@pytest.mark.skipif(np.finfo(np.longdouble).minexp > -2000, reason="long doubles are doubles here")
def test_long_doubles_out_of_range_are_refused():
    for power in (-2000, 2000):
        with pytest.raises(ValueError, match="rescale"):
            tb.certify(np.ldexp(np.ones((1, 1, 1, 1), np.longdouble), power))


def test_sparse_factors_are_summed_exactly():
    values = torch.tensor([0.1] * 1000 + [-100.0])
    factors = torch.sparse_coo_tensor(torch.zeros(3, 1001, dtype=torch.long), values, (2, 1, 1), check_invariants=True)
    numbers = np.array([sum(exact(values)), 0]).reshape(2, 1, 1)
    assert_proved(tb.FactoredForm(factors), squares(numbers, [1, 1]))
    assert_proved(tb.covariance(factors), variance(numbers))


def test_a_form_whose_tensor_changed_in_place():
    entries = randn(2, 2, 2, 2)
    form = tb.as_form(entries)
    entries.mul_(1e-200)
    assert assert_proved(form, exact(entries)).closed
