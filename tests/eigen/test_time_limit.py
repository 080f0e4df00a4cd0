"""Time limits and progress. The clock is a counter, so nothing here depends on the machine's speed."""

import io
import itertools
import re
import sys
from types import SimpleNamespace

import pytest
import torch

import torchbiq as tb
from tests.support import close, randn, residual, unit
from torchbiq import _progress, gallery

FORMS = {
    "grid": lambda: tb.as_form(randn(20, 3, 3, 3, 3)),
    "dense": lambda: tb.as_form(randn(3, 9, 8, 9, 8)),
    "sparse": lambda: tb.as_form((randn(9, 8, 9, 8) * (randn(9, 8, 9, 8, seed=1) > 2)).to_sparse()),
    "factored": lambda: tb.covariance(randn(90, 30, 40)),
}


def symmetric(n):
    vectors = unit(3 * n, n)
    return torch.einsum("t,ti,tj,tk,tl->ijkl", randn(3 * n, seed=1), vectors, vectors, vectors, vectors)


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the clock takes a second."""
    ticks = itertools.count()
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: next(ticks)))


@pytest.mark.parametrize("which", ["smallest", "largest"])
@pytest.mark.parametrize("kind", FORMS)
def test_no_time_gives_a_true_value_and_no_convergence(kind, which):
    A = FORMS[kind]()
    pair = tb.m_eig(A, which, time_limit=0)
    assert (pair.status == tb.Status.MAX_ITER).all()
    close(pair.value, A(pair.x, pair.y))
    close(pair.residual, residual(A.to_dense(), pair.x, pair.y))
    close(pair.x.norm(dim=-1) * pair.y.norm(dim=-1), 1)


@pytest.mark.parametrize("kind", FORMS)
def test_ample_time_changes_nothing(kind):
    A = FORMS[kind]()
    limited = tb.m_eig(A, time_limit=1e6)
    assert limited.converged.all()
    assert torch.equal(limited.value, tb.m_eig(A).value)


@pytest.mark.parametrize(("kind", "method"), [("dense", "auto"), ("dense", "cg"), ("factored", "auto")])
def test_a_search_that_is_cut_short_keeps_its_best_point(ticking, kind, method):
    A = FORMS[kind]()
    none, some = (tb.m_eig(A, method=method, backend="torch", time_limit=seconds) for seconds in (0, 12))
    assert not some.converged.any()
    assert (some.value < none.value).all()
    close(some.value, A(some.x, some.y))


def test_a_ratio_keeps_to_the_limit():
    A = tb.as_form(randn(6, 7, 6, 7))
    B = tb.covariance(randn(60, 6, 7))
    pair = tb.m_eig(A, B=B, time_limit=0)
    assert pair.status == tb.Status.MAX_ITER
    close(pair.value, A(pair.x, pair.y) / B(pair.x, pair.y))


def test_z_eig_keeps_to_the_limit():
    T = symmetric(8)
    cut = tb.z_eig(T, time_limit=0)
    assert cut.status == tb.Status.MAX_ITER
    close(cut.value, torch.einsum("ijkl,i,j,k,l", T, cut.x, cut.x, cut.x, cut.x))
    assert tb.z_eig(T, time_limit=1e6).value == tb.z_eig(T).value < cut.value


def test_the_limit_passes_through_transforms():
    statuses = torch.func.vmap(lambda A: tb.m_eig(A, time_limit=0).status)(randn(2, 5, 5, 5, 5))
    assert (statuses == tb.Status.MAX_ITER).all()


@pytest.mark.parametrize("limit", [-1, float("nan"), "5"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises((ValueError, TypeError), match="time_limit"):
        tb.m_eig(gallery.choi(), time_limit=limit)
    with pytest.raises((ValueError, TypeError), match="time_limit"):
        tb.z_eig(symmetric(3), time_limit=limit)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tb.m_eig(randn(9, 8, 9, 8), backend="torch"),
        lambda: tb.m_eig(FORMS["factored"]()),
        lambda: tb.z_eig(symmetric(8), backend="torch"),
    ],
)
def test_progress_moves_within_one_search(monkeypatch, call):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    bar = _progress.tqdm
    monkeypatch.setattr(_progress, "tqdm", lambda **options: bar(**options | {"delay": 0, "mininterval": 0}))
    monkeypatch.setattr(sys, "stderr", Terminal())
    call()
    assert len(set(re.findall(r"\d+ of \d+ runs left", sys.stderr.getvalue()))) > 2
