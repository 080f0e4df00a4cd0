"""An open bracket says why it is open, and Ctrl-C loses nothing."""

import io
import sys

import pytest
import torch

import torchbiq as tb
from tests.support import padded_choi, randn
from torchbiq import _progress


def sparse_and_large():
    indices = torch.randint(30, (4, 2000), generator=torch.Generator().manual_seed(0))
    return tb.SparseForm(indices, randn(2000), (30, 30))


@pytest.mark.parametrize(
    ("make", "options", "reason", "words"),
    [
        (tb.gallery.quartz, {}, tb.Reason.FINISHED, ""),
        (lambda: randn(9, 9, 9, 9), {"time_limit": 0}, tb.Reason.TIME, "raise the time limit"),
        (sparse_and_large, {}, tb.Reason.MEMORY, "out of memory"),
        (lambda: randn(2, 2, 2, 2), {"tol": 0}, tb.Reason.ROUNDING, "loosen tol"),
    ],
)
def test_reasons(make, options, reason, words, tmp_path):
    tb.io.save_certificate(tb.certify(make(), **options), tmp_path / "proof.npz")
    cert = tb.io.load_certificate(tmp_path / "proof.npz")
    assert cert.reason == reason
    assert cert.closed == (reason == tb.Reason.FINISHED) == (cert.explain() == "")
    assert words in cert.explain()


def test_the_relaxations_own_gap(monkeypatch):
    prover = tb.certificate.stages.Prover
    plan = prover.plan
    monkeypatch.setattr(prover, "plan", lambda self: [s for s in plan(self) if s[0].split()[0] not in "order branch"])
    cert = tb.certify(padded_choi(4, 4))
    assert cert.reason == tb.Reason.RELAXATION
    assert "More time will not help" in cert.explain()


def test_ctrl_c_keeps_the_best_bound(ctrl_c):
    A = tb.gallery.gaussian(12, 12)
    cert, bracket, start = tb.certify(A), tb.bounds.sos(A), tb.bounds.unfolding(A).lower
    assert cert.reason == tb.Reason.INTERRUPTED
    assert tb.verify(A, cert)
    assert not bracket.converged
    assert start + 1 < min(cert.lower, bracket.lower) < cert.upper
    with pytest.raises(KeyboardInterrupt):
        cert.or_interrupt()


def test_ctrl_c_in_a_short_call_raises(ctrl_c, monkeypatch):
    monkeypatch.setattr(_progress, "PROGRESS_DELAY", 1e3)
    with pytest.raises(KeyboardInterrupt):
        tb.certify(tb.gallery.gaussian(12, 12))


def test_a_terminal_sees_the_gap(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    bar = _progress.tqdm
    monkeypatch.setattr(_progress, "tqdm", lambda **options: bar(**options | {"delay": 0, "mininterval": 0}))
    monkeypatch.setattr(sys, "stderr", Terminal())
    tb.certify(tb.gallery.gaussian(12, 12))
    assert "gap about" in sys.stderr.getvalue()
