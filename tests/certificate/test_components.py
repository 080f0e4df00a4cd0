"""The bound through principal components, and both of its verifiers."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import DATA, close, needs_data, orthogonal, randn
from torchbiq.certificate import Argument

M, N = 60, 110  # too many entries for a bound on the unfolding


def spiked(count=7, m=M, n=N, seed=0):
    """Samples whose leading components are of low rank, but not of rank one."""
    return randn(count, m, n, seed=seed) * 0.6 ** torch.arange(m)[:, None] * 0.5 ** torch.arange(n)


FORMS = {
    "covariance": lambda: tb.covariance(spiked()),
    "float32 with a large mean": lambda: tb.covariance((spiked() + 100).float()),
    "shrunk": lambda: tb.covariance(spiked(), shrinkage=0.3),
    "forgetting": lambda: tb.covariance(spiked(), weights=1e-20 ** torch.arange(7.0).double().sub(2).clamp_min(0)),
    "difference": lambda: tb.covariance(spiked()) - 0.1 * tb.covariance(spiked(seed=1)),
    "repeated samples": lambda: tb.covariance(spiked(2).repeat(4, 1, 1)),
    "one factor": lambda: tb.FactoredForm(spiked(1), shift=-1.0),
    "tiny": lambda: tb.covariance(1e-150 * spiked()),
    "huge": lambda: tb.covariance(1e150 * spiked()),
    "factors of every size": lambda: tb.FactoredForm(spiked() * 1e-30 ** torch.arange(7.0).double().view(7, 1, 1)),
    "one row": lambda: tb.covariance(spiked(m=1, n=M * N)),
    "noise": lambda: tb.covariance(randn(9, N, M)),
}


@pytest.fixture(params=[False, True], ids=["floating", "exact"])
def exact(request):
    return request.param


@pytest.mark.sweep
@pytest.mark.parametrize("name", FORMS)
def test_the_bound_is_proved_and_beats_the_flat_covariance(name):
    A = FORMS[name]()
    cert = tb.certify(A, which="largest", time_limit=0)
    assert tb.verify(A, cert)
    assert tb.verify(A, cert, exact=True)
    assert cert.proof.argument == Argument.COMPONENTS

    exact = A.precise()
    rows = exact.factors.flatten(1) * exact.weights.clamp_min(0).sqrt()[:, None]
    flat = torch.linalg.svdvals(rows)[0].square()
    shift = 0 if exact.shift is None else exact.shift
    assert tb.m_eig(exact, "largest").value <= cert.upper <= shift + flat * (1 + 1e-6)


def test_the_bound_closes_on_a_planted_answer():
    """One factor with singular values 3 and 2 has the largest value 9, where its flat covariance has 13."""
    left = orthogonal(M)[:, :2]
    right = orthogonal(N, seed=1)[:, :2]
    factor = left @ torch.tensor([3.0, 2.0]).double().diag() @ right.T
    cert = tb.certify(tb.FactoredForm(factor[None]), which="largest")
    assert cert.lower <= 9 <= cert.upper
    close(cert.upper, 9, 1e-7)


def test_a_bound_below_what_the_components_show_is_rejected(exact):
    A = FORMS["shrunk"]()
    cert = tb.certify(A, which="largest")
    assert not tb.verify(A, replace(cert, upper=cert.upper * (1 - 1e-7)), exact=exact)


def test_altered_components_are_rejected(exact):
    A = FORMS["covariance"]()
    cert = tb.certify(A, which="largest")
    components = cert.proof.components[0]
    radius = cert.proof.radii[0]
    for change in (
        {"components": {0: components * (1 - 1e-6)}},
        {"components": {0: components * (1 + 1e-6)}},
        {"components": {0: components[1:]}},
        {"components": {0: components[:0]}},
        {"components": {0: components.mT}},
        {"components": {0: components.roll(1, 2)}},
        {"components": {0: components * torch.nan}},
        {"components": {}},
        {"radii": {0: radius * (1 - 1e-6)}},
        {"radii": {0: radius * 0}},
        {"radii": {0: radius * torch.inf}},
        {"radii": {0: radius.repeat(2)}},
        {"radii": {}},
    ):
        assert not tb.verify(A, replace(cert, proof=replace(cert.proof, **change)), exact=exact), change


def test_a_sample_that_the_witness_cannot_see_is_not_overlooked(exact):
    A = tb.FactoredForm(spiked())
    cert = tb.certify(A, which="largest")
    unseen = torch.zeros(1, M, N, dtype=torch.float64)
    unseen[0, -1, -1] = 1.001 * cert.upper.sqrt()
    assert not tb.verify(A + tb.FactoredForm(unseen), cert, exact=exact)


def test_a_batch_is_saved_as_format_2_and_opens_whole(tmp_path, exact):
    samples = torch.stack([spiked(), spiked(seed=1), spiked(seed=2)])
    A = tb.FactoredForm(samples, torch.tensor([[-1.0], [1.0], [-1e-9]]))
    tb.io.save_certificate(tb.certify(A), tmp_path / "proof.npz")
    assert np.load(tmp_path / "proof.npz")["torchbiq_certificate"] == 2
    cert = tb.io.load_certificate(tmp_path / "proof.npz")
    assert cert.proof.argument.tolist() == [Argument.COMPONENTS, Argument.SQUARES, Argument.COMPONENTS]
    assert tb.verify(A, cert, exact=exact).all()


@pytest.mark.slow
@needs_data
def test_the_eeg_trials_are_bracketed_within_two_percent():
    A = tb.covariance(np.load(DATA / "eeg_64x256.npz")["X"])
    cert = tb.certify(A, which="largest")
    assert cert.lower <= 467507.29692 <= cert.upper <= 1.02 * cert.lower
    assert tb.verify(A, cert)
    assert tb.verify(A, cert, exact=True)
