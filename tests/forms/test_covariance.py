"""Weights and shrinkage, beside NumPy and scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn.covariance import LedoitWolf, shrunk_covariance

import torchbiq as tb
from tests.support import close, randn


def badly_scaled(*shape):
    return randn(*shape) * torch.arange(1, shape[-1] + 1) + 1e3


def matrix(form):
    return form.to_dense().flatten(-2).flatten(-3, -2)


@pytest.mark.parametrize("shrinkage", [None, 0.3, "auto"])
@pytest.mark.parametrize("correction", [0, 1])
def test_integer_weights_are_repeated_samples(shrinkage, correction):
    X, counts = badly_scaled(2, 6, 2, 4), torch.tensor([0, 3, 1, 0, 7, 2])
    X[:, 0] = 1e30  # a sample that does not count costs no digits
    repeated = tb.covariance(X.repeat_interleave(counts, 1), correction, shrinkage=shrinkage)
    close(matrix(tb.covariance(X, correction, weights=counts, shrinkage=shrinkage)), matrix(repeated))


def test_real_weights():
    X, w = badly_scaled(9, 2, 3), randn(9).abs()
    close(matrix(tb.covariance(X, weights=w)), np.cov(X.flatten(1).T, aweights=w, ddof=0))


@pytest.mark.parametrize("shape", [(50, 2, 3), (8, 4, 5), (9, 1, 1)])
@pytest.mark.parametrize("unit", [1, 1e-100, 1e100])
def test_shrinkage(shape, unit):
    X = badly_scaled(*shape)
    close(matrix(tb.covariance(unit * X, shrinkage="auto")) / unit**2, LedoitWolf().fit(X.flatten(1)).covariance_)
    close(matrix(tb.covariance(X, shrinkage=0.3)), shrunk_covariance(matrix(tb.covariance(X)).numpy(), 0.3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_few_large_samples_are_proved_at_their_shift(dtype):
    X = randn(5, 150, 150).to(dtype)
    A, shift = tb.covariance(X, shrinkage=0.25), 0.25 * X.double().var(0, correction=0).mean()
    cert = tb.certify(A)
    assert (A.dtype, A.stored) == (dtype, X.numel())
    assert cert.closed and cert.lower <= shift <= cert.upper
    assert tb.verify(A, cert) and tb.verify(A, cert, exact=True)


@pytest.mark.parametrize("auto", [False, True])
def test_gradients(auto):
    def smallest(X, w, s):
        return tb.m_eig(tb.covariance(X, 1, weights=w, shrinkage="auto" if auto else s)).value

    inputs = badly_scaled(30, 2, 3) - 1e3, randn(30).abs() + 0.1, torch.tensor(0.2, dtype=torch.float64)
    assert torch.autograd.gradcheck(smallest, [t.requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [1, -1, 1]}, "negative"),
        ({"weights": [0, 0, 0]}, "sum above"),
        ({"weights": [0.2, 0.3, 0.5], "correction": 1}, "sum above"),
        ({"weights": [1, 1]}, "broadcast"),
        ({"weights": [1, np.nan, 1]}, "NaN"),
        ({"shrinkage": 1.5}, r"\[0, 1\]"),
        ({"shrinkage": "oas"}, "'auto'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        tb.covariance(randn(3, 2, 2), **options)


def test_reading_few_samples_points_to_shrinkage(tmp_path):
    for count in (8, 9):
        np.save(tmp_path / "samples.npy", randn(count, 4, 5).numpy())
        assert ("shrinkage" in " ".join(tb.io.read(tmp_path / "samples.npy").notes)) == (count < 9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("shrinkage", [None, 0.1])
def test_forgetting_weights_may_underflow(dtype, shrinkage):
    samples = randn(1200, 2, 2).to(dtype)
    weights = 0.5 ** torch.arange(1200, dtype=torch.float64)
    A = 0.3 * tb.covariance(samples, weights=weights, shrinkage=shrinkage)
    recent = 0.3 * tb.covariance(samples[:100], weights=weights[:100], shrinkage=shrinkage)
    cert = tb.certify(A)
    close(cert.upper, tb.certify(recent).upper)
    assert tb.verify(A, cert)
    assert tb.verify(A, cert, exact=True)


def test_an_underflowed_weight_that_matters_is_refused():
    samples = randn(4, 2, 2)
    samples[3] *= 1e160
    with pytest.raises(ValueError, match="underflow"):
        tb.covariance(samples, weights=[1, 1, 1, 1e-320])
