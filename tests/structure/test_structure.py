import itertools

import pytest
import torch

import torchbiq as tb
from tests.support import close, oracle_minimum, randn
from torchbiq import structure


def b0_tensor(m, n, seed):
    A = tb.symmetrize(randn(m, n, m, n, seed=seed))
    off = A * (1 - tb.identity(m, n))
    return off + (m * n * off.amax((2, 3)) - off.sum((2, 3)))[:, :, None, None] * tb.identity(m, n)


def by_definition(a):
    """Dominance and conditions (18) and (19), entry by entry."""
    m, n = a.shape[:2]
    dominant = b0 = True
    for i, j in itertools.product(range(m), range(n)):
        star = [e for p in range(m) for q in range(n) for e in ((p, j, i, q), (p, q, i, j), (i, j, p, q), (i, q, p, j))]
        off = [float(a[e]) * (e[:2] != e[2:]) for e in star]
        dominant &= bool(a[i, j, i, j] >= sum(map(abs, off)) / 4)
        b0 &= sum(float(a[e]) for e in star) / (4 * m * n) >= max(off)
    return [dominant, b0]


def test_dominance_and_b0_follow_their_definitions():
    A = (randn(60, 2, 3, 2, 3) + 1).round() + torch.arange(60)[:, None, None, None, None] // 2 * tb.identity(2, 3)
    for given in (A, 0.1 * A, A.to_sparse()):
        classes = tb.classify(given)
        assert torch.stack([classes.dominant, classes.b0], 1).tolist() == [by_definition(a) for a in A]
    assert 0 < classes.b.sum() < 60
    assert (tb.m_eig(A[classes.strictly_dominant]).value > 0).all()


def test_symmetries_and_signs():
    classes = tb.classify(
        torch.stack([tb.gallery.quartz(), tb.gallery.choi(), randn(3, 3, 3, 3).abs(), tb.identity(3, 3)])
    )
    assert classes.weakly_symmetric.tolist() == [True, True, False, True]
    assert classes.symmetric.tolist() == classes.z.tolist() == [False, True, False, True]
    assert classes.nonnegative.tolist() == [False, False, True, True]
    assert classes.diagonal.tolist() == [False, False, False, True]


def test_m_tensors_on_either_side_of_the_spectral_radius_and_on_it():
    B = randn(3, 2, 3, 2).abs()
    radius = -oracle_minimum(-B)
    classes = tb.classify(torch.stack([radius * factor * tb.identity(3, 2) - B for factor in (1.001, 0.999, 1)]))
    assert classes.z.all()
    assert not classes.dominant.any()
    assert classes.m.tolist() == classes.strong_m.tolist() == [True, False, False]
    assert classes.m_undecided.tolist() == classes.strong_m_undecided.tolist() == [False, False, True]


def test_the_decomposition_of_b0_tensors():
    A = torch.stack([b0_tensor(3, 2, 0), b0_tensor(3, 2, 1), tb.identity(3, 2)])
    parts = structure.decompose(A)
    close(parts.to_dense(), A)
    matrix = parts.remainder.reshape(3, 6, 6)
    assert (matrix * (1 - torch.eye(6)) <= 1e-14).all()
    assert (matrix.sum(-1) >= -1e-12).all()
    assert (parts.weights >= 0).all()
    assert (parts.sets[:, 1:] <= parts.sets[:, :-1]).all()
    assert (tb.m_eig(A).value >= 0).all()
    with pytest.raises(ValueError, match="B0"):
        structure.decompose(tb.gallery.quartz())


def test_diagonal_scaling_finds_hidden_dominance():
    off = -tb.symmetrize(randn(3, 4, 3, 4).abs()) * (1 - tb.identity(3, 4))
    dominant = off - 1.2 * off.sum((2, 3))[:, :, None, None] * tb.identity(3, 4)
    d, f = torch.tensor([1, 8, 0.1], dtype=torch.float64), torch.tensor([5, 1, 0.3, 1], dtype=torch.float64)
    hidden = torch.einsum("ijkl,i,j,k,l->ijkl", dominant, 1 / d, 1 / f, 1 / d, 1 / f)
    assert not tb.classify(hidden).dominant
    assert structure.diagonal_scaling(hidden, d, f).strictly_dominant
    assert structure.diagonal_scaling(torch.stack([hidden, off + tb.identity(3, 4)])).strictly_dominant.tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("c", "d", "psd", "definite"),
    [
        ([1.0, 3], [0.5, 4], True, True),
        ([1.0, 1], [0.5, 4], True, False),
        ([-1.0, 3.3], [0.5, 4], False, False),
        ([-1.0, 3], [1.5, 4], True, True),
    ],
)
def test_cauchy_tensors(c, d, psd, definite):
    A, answer = structure.cauchy(c, d), structure.cauchy_definiteness(c, d)
    close(A[0, 1, 1, 0], 1 / (c[0] + c[1] + d[1] + d[0]))
    assert (answer.positive_semidefinite, answer.positive_definite) == (psd, definite)
    assert (oracle_minimum(A) > -1e-12, oracle_minimum(A) > 1e-9) == (psd, definite)
