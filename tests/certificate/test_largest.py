"""`certify(which="largest")`."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import close, oracle_minimum, randn

FORMS = {
    "dense": lambda: randn(3, 4, 3, 4),
    "sparse": lambda: randn(3, 4, 3, 4).to_sparse(),
    "float32 covariance": lambda: tb.covariance(randn(9, 3, 4).float()),
    "shrunk covariance": lambda: tb.covariance(randn(9, 3, 4), shrinkage=0.3),
    "difference": lambda: tb.covariance(randn(9, 3, 4)) - 0.7 * tb.covariance(randn(5, 3, 4, seed=1)),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_bracket_holds_the_largest_value(name):
    A = tb.as_form(FORMS[name]())
    cert = tb.certify(A, which="largest")
    largest = -oracle_minimum(-A.precise().to_dense())

    assert cert.which == "largest"
    assert cert.closed
    assert cert.lower - 1e-12 <= largest <= cert.upper
    close(A.precise()(cert.x, cert.y), cert.lower)
    assert tb.verify(A, cert)
    assert tb.verify(A, cert, exact=True)


@pytest.mark.parametrize("until", ["gap", "verdict"])
def test_each_verdict(until):
    choi = tb.gallery.choi()  # its smallest value is 0
    step = 0.1 * tb.identity(3, 3)
    A = torch.stack([-choi - step, -choi + step, -choi])
    cert = tb.certify(A, until=until, which="largest")
    assert cert.verdict.tolist() == [tb.Verdict.NEGATIVE_DEFINITE, tb.Verdict.NOT_NSD, tb.Verdict.BORDERLINE]
    assert tb.verify(A, cert).all()


@pytest.mark.parametrize("exact", [False, True])
def test_a_proof_of_one_extreme_is_none_of_the_other(exact):
    A = tb.gallery.quartz()
    smallest = tb.certify(A)
    largest = tb.certify(A, which="largest")
    assert not tb.verify(A, replace(smallest, which="largest", verdict=largest.verdict), exact=exact)
    assert not tb.verify(A, replace(largest, which="smallest", verdict=smallest.verdict), exact=exact)
    for verdict in tb.Verdict:
        claim = replace(largest, verdict=torch.tensor(int(verdict)))
        assert tb.verify(A, claim, exact=exact) == (verdict == tb.Verdict.NOT_NSD)


def test_an_unknown_extreme_is_refused():
    A = tb.gallery.quartz()
    with pytest.raises(ValueError, match="which"):
        tb.certify(A, which="biggest")
    with pytest.raises(ValueError, match="which"):
        tb.verify(A, replace(tb.certify(A), which="biggest"))


@pytest.mark.parametrize(("which", "version"), [("smallest", 1), ("largest", 2)])
def test_only_what_an_older_release_would_misread_is_format_2(tmp_path, which, version):
    A = randn(2, 3, 3, 3, 3)
    cert = tb.certify(A, which=which)
    tb.io.save_certificate(cert, tmp_path / "proof.npz")
    assert np.load(tmp_path / "proof.npz")["torchbiq_certificate"] == version
    for restored in (tb.io.load_certificate(tmp_path / "proof.npz"), pickle.loads(pickle.dumps(cert))):
        assert restored.which == which
        assert tb.verify(A, restored).all()
