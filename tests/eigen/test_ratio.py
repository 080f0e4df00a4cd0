"""`m_eig(A, B=B)` against generalised matrix eigenvalues, planted ratios and proofs."""

import pytest
import scipy.linalg
import torch

import torchbiq as tb
from tests.support import close, orthogonal, randn, rotate, value


def definite(size, seed, decades=1):
    Q = orthogonal(size, seed=seed)
    return Q * torch.logspace(0, decades, size, dtype=torch.float64) @ Q.T


def kronecker(R, S):
    return torch.einsum("ik,jl->ijkl", R, S)


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize(("m", "n", "decades"), [(1, 3, 1), (3, 3, 1), (4, 6, 1), (7, 5, 4)])
def test_kronecker_products(m, n, decades):
    R, S, U, V = (definite(size, seed, decades) for seed, size in enumerate((m, n, m, n)))
    left, right = scipy.linalg.eigvalsh(R, U), scipy.linalg.eigvalsh(S, V)
    for which, end in (("smallest", 0), ("largest", -1)):
        pair = tb.m_eig(kronecker(R, S), which, B=1e-20 * kronecker(U, V))
        close(pair.value * 1e-20 / (left[end] * right[end]), 1, 1e-6)
        assert pair.converged


@pytest.mark.parametrize("decades", [0, 5])
def test_planted_among_many_local_minima(decades):
    """The ratio of two diagonal forms is least at one of their mn corners, and a change of variables keeps it."""
    a, b = randn(20, 5, 6), randn(20, 5, 6, seed=1).abs() + 0.1
    P, Q = (definite(size, size, decades / 2) for size in (5, 6))
    A, B = (rotate(d.flatten(1).diag_embed().view(20, 5, 6, 5, 6), P, Q) for d in (a, b))
    pair = tb.m_eig(A, B=B)
    close(pair.value / (a / b).amin((1, 2)), 1, 1e-5)
    close(value(A, pair.x, pair.y) / value(B, pair.x, pair.y) / pair.value, 1, 1e-5)


def test_certify_proves_the_ratio():
    A, B = tb.covariance(randn(3, 40, 3, 4)), tb.covariance(randn(40, 3, 4, seed=1), shrinkage="auto")
    t = tb.m_eig(A, B=B).value
    assert (tb.certify(A - t * (1 - 1e-6) * B).verdict == tb.Verdict.POSITIVE_DEFINITE).all()
    assert (tb.certify(A - t * (1 + 1e-6) * B).verdict == tb.Verdict.NOT_PSD).all()


def test_large_factored_and_sparse_forms():
    X = randn(6, 40, 30)
    A = tb.covariance(X)
    close(2 * tb.m_eig(A, "largest", B=tb.FactoredForm(0 * X, shift=2)).value, tb.m_eig(A, "largest").value)
    i, j = torch.cartesian_prod(torch.arange(40), torch.arange(30)).T
    a, b = randn(1200), 1 + randn(1200, seed=1).abs()
    A, B = (tb.SparseForm(torch.stack([i, j, i, j]), d, (40, 30)) for d in (a, b))
    close(tb.m_eig(A, B=B).value, (a / b).min())


@pytest.mark.parametrize("method", ["auto", "lbfgs", "cg", "pam"])
def test_the_identity_gives_the_plain_eigenvalue(method):
    A = randn(2, 3, 2, 3, 2)
    close(tb.m_eig(A, method=method, starts=12, B=2 * tb.identity(3, 2)).value, tb.m_eig(A).value / 2, 1e-8)


def test_shapes_and_status():
    A, B = randn(2, 1, 4, 4, 4, 4).float(), tb.covariance(randn(3, 30, 4, 4).float())
    pair = tb.m_eig(A, B=B)
    assert (pair.value.shape, pair.x.shape, pair.y.dtype) == ((2, 3), (2, 3, 4), torch.float32)
    close(tb.m_eig(A, B=B, starts=(pair.x, pair.y)).value, pair.value, 1e-5)
    assert tb.m_eig(A[:0], B=B).value.shape == (0, 3)
    assert not tb.m_eig(A, B=B, max_iter=0).converged.any()
    same = tb.m_eig(3 * B, B=B)
    close(same.value, 3, 1e-6)
    assert same.converged.all()


@pytest.mark.parametrize("factored", [False, True])
def test_gradients(factored):
    def outputs(X, Y):
        A, B = tb.covariance(X), tb.covariance(Y, shrinkage=0.1)
        pair = tb.m_eig(A, "largest", B=B) if factored else tb.m_eig(A.to_dense(), B=B.to_dense())
        return pair.value, pair.x, pair.y

    inputs = [randn(2, 9, 2, 3).requires_grad_(), randn(8, 2, 3, seed=1).requires_grad_()]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda *given: outputs(*given)[0], inputs, fast_mode=True)


def test_a_denominator_that_is_not_positive_is_refused():
    A, eye = randn(3, 4, 3, 4), tb.identity(3, 4)
    for B in (0 * eye, -eye, A, tb.covariance(randn(4, 3, 4))):
        with pytest.raises(ValueError, match=r"B must be positive.*shrinkage"):
            tb.m_eig(A, B=B)
    with pytest.raises(ValueError, match="batch index 1"):
        tb.m_eig(A, B=torch.stack([eye, -eye]))
    with pytest.raises(ValueError, match="differ in"):
        tb.m_eig(A, B=tb.identity(4, 3))
