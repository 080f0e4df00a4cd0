"""After a change in place, every operation sees the same numbers, or raises."""

import pickle

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import close, randn, unit

INDICES = [[0, 1, 0, 0, 1], [0, 1, 2, 2, 0], [0, 1, 1, 1, 1], [0, 2, 0, 0, 0]]  # one is repeated


def entries(dtype):
    return randn(2, 3, 2, 3).to(dtype)


def factors(dtype):
    return randn(7, 2, 3).to(dtype)


def weights(dtype):
    return randn(7, seed=1).abs().to(dtype)


def factored(F, w):
    return tb.FactoredForm(F, w, shift=0.1)


#: name: (what makes each input, what makes the form of them)
CONSTRUCTORS = {
    "dense": ([entries], tb.as_form),
    "NumPy": ([entries], lambda A: tb.as_form(A.numpy())),
    "sparse": ([lambda dtype: randn(5).to(dtype)], lambda values: tb.SparseForm(INDICES, values, (2, 3))),
    "factored": ([factors, weights], tb.FactoredForm),
    "shifted": ([factors, weights], factored),
    "float64 weights": ([factors, lambda dtype: weights(torch.float64)], factored),
    "covariance": ([factors], tb.covariance),
    "weighted covariance": ([factors, weights], lambda X, w: tb.covariance(X, weights=w, shrinkage=0.1)),
    "dense sum": ([entries, factors], lambda A, X: tb.covariance(X) + A),
    "sparse multiple": ([entries], lambda A: 0.3 * tb.as_form(A.to_sparse())),
    "factored multiple": ([factors, weights], lambda F, w: 0.3 * factored(F, w)),
    "difference": ([factors, weights], lambda F, w: factored(F, w) - tb.covariance(F)),
    "negated": ([factors, weights], lambda F, w: -factored(F, w)),
    "widened": ([factors, weights], lambda F, w: factored(F, w).to(torch.float64)),
    "selected": ([factors, weights], lambda F, w: factored(F[None], w).select(0)),
    "pickled": ([factors, weights], lambda F, w: pickle.loads(pickle.dumps(factored(F, w)))),
}
CHANGES = {
    "scaled": lambda tensor: tensor.mul_(1e-6),
    "unversioned": lambda tensor: np.add(tensor.numpy(), np.float32(0.7), out=tensor.numpy()),
    "one number": lambda tensor: tensor[(0,) * tensor.ndim].fill_(3),
}


def assert_one_set_of_numbers(A):
    dense = A.to_dense().double()
    tol = 1e-5 * float(dense.abs().max())
    x, y = unit(2), unit(3)
    close(A(x, y), tb.as_form(dense)(x, y), tol)
    close((2 * A + A).precise().to_dense(), 3 * dense, tol)
    for which in ("smallest", "largest"):
        expected = tb.m_eig(dense, which).value
        cert = tb.certify(A, which=which)
        close(tb.m_eig(A, which).value, expected, tol)
        close(torch.stack([cert.lower, cert.upper]), expected, tol)
        assert tb.verify(A, cert)
        try:
            assert tb.verify(A, cert, exact=True)
        except ValueError as refusal:
            assert "changed in place" in str(refusal)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_a_change_to_an_input_or_to_a_stored_tensor(name, change, dtype):
    makers, construct = CONSTRUCTORS[name]
    inputs = [make(dtype) for make in makers]
    A = construct(*inputs)
    stored = [tensor for tensor in A.tensors if tensor.is_floating_point() and tensor.is_contiguous()]
    for tensor in inputs + stored:
        CHANGES[change](tensor)
        assert_one_set_of_numbers(A)


def test_an_optimizer_step_reaches_the_proof_and_leaves_the_shift_unrounded():
    w = torch.nn.Parameter(torch.ones(4))
    A = tb.FactoredForm(torch.eye(4).view(4, 2, 2), w, shift=0.1)
    before = tb.certify(A)
    w.grad = torch.full((4,), 2.0)
    torch.optim.SGD([w], lr=1).step()

    cert = tb.certify(A, tol=1e-12)
    assert -0.9 - 1e-11 < cert.lower <= -0.9 <= cert.upper < -0.9 + 1e-11
    for exact in (False, True):
        assert tb.verify(A, cert, exact=exact)
        assert not tb.verify(A, before, exact=exact)


@pytest.mark.parametrize("value", [5.0, torch.nan])
def test_a_covariance_outlives_its_samples_but_for_the_exact_check(value):
    samples = randn(9, 2, 3)
    A = tb.covariance(samples)
    cert = tb.certify(A)
    samples[4, 1, 1] = value
    assert tb.verify(A, cert)
    with pytest.raises(ValueError, match="changed in place"):
        tb.verify(A, cert, exact=True)
