"""Signs and brackets of values that are small beside the entries, and the limits on the work for them."""

import numpy as np
import pytest
import torch

import torchbiq as tb
from experiments import planted
from tests.certificate.support import certified
from tests.support import DATA, close, needs_data, orthogonal, randn, rotate
from torchbiq import Verdict, _progress
from torchbiq.applications import quantum
from torchbiq.certificate import Argument


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize("until", ["verdict", "gap"])
@pytest.mark.parametrize("bulk", [1, 1e6, 1e9])
@pytest.mark.parametrize(("m", "n", "count"), [(3, 3, 100), (2, 3, 20), (4, 4, 4)])
def test_stiff_tensors_get_their_sign(m, n, count, bulk, until):
    A, minimum = planted.incompressible(count, bulk, m, n)
    cert = certified(torch.stack([A, tb.symmetrize(A)]), until=until)  # symmetrising takes the free multiplier away
    assert (cert.verdict == torch.where(minimum > 0, Verdict.POSITIVE_DEFINITE, Verdict.NOT_PSD)).all()


@pytest.mark.usefixtures("each_backend")
@pytest.mark.parametrize("bulk", [1e3, 1e6, 1e9])
def test_neo_hookean_tangents_are_proved_elliptic(bulk):
    assert (certified(planted.neo_hookean(100, bulk), until="verdict").verdict == Verdict.POSITIVE_DEFINITE).all()


def test_rtol_narrows_the_bracket_beside_the_value():
    A, minimum = planted.incompressible(50, 1e6)
    gaps = {}
    for rtol in (None, 1e-1, 1e-3):
        cert = certified(tb.symmetrize(A), rtol=rtol, backend="torch")  # the native bound narrows all it can
        assert cert.closed.all()
        gaps[rtol] = ((cert.upper - cert.lower) / minimum.abs()).max()
    assert gaps[1e-3] <= 1e-3 < gaps[1e-1] <= 1e-1 < gaps[None]
    with pytest.raises(ValueError, match="rtol"):
        tb.certify(A, rtol=-1)


@pytest.mark.usefixtures("each_backend")
def test_rtol_stops_at_the_rounding_margin():
    cert = certified(tb.symmetrize(planted.incompressible(20, 1e9)[0]), rtol=0, time_limit=None)
    assert (cert.proof.argument == Argument.MULTIPLIER).all()
    assert (cert.upper - cert.lower < 1e-11 * 1e9).all()


@pytest.mark.parametrize("until", ["verdict", "gap"])
def test_an_exact_zero_costs_no_more_than_without_rtol(until):
    for A in (rotate(tb.gallery.choi(), orthogonal(3), orthogonal(3, seed=1)), tb.covariance(randn(6, 5, 5))):
        cert = certified(A, until=until)
        assert cert.verdict == Verdict.BORDERLINE
        assert cert.lower == certified(A, until=until, rtol=None).lower


def test_a_graded_covariance_closes_beside_its_value():
    cert = certified(tb.covariance(planted.badly_scaled_samples(8, 8, loud=1e3)))
    assert cert.upper - cert.lower <= 1e-3 * cert.lower


@needs_data
def test_eeg():
    cert = certified(tb.covariance(np.load(DATA / "eeg_16x16.npy")), time_limit=None)
    assert 0.999 * cert.upper <= cert.lower <= 0.01884236
    close(cert.upper, 0.01884235, 1e-7)


def test_the_projector_onto_the_tiles_basis():
    e = torch.eye(3, dtype=torch.float64)
    pairs = [(e[0], e[0] - e[1]), (e[2], e[1] - e[2]), (e[0] - e[1], e[2]), (e[1] - e[2], e[0]), (e.sum(0), e.sum(0))]
    states = torch.nn.functional.normalize(torch.stack([torch.kron(a, b) for a, b in pairs]), dim=1)
    cert = quantum.block_positivity(states.T @ states, (3, 3), time_limit=None)
    assert cert.closed
    assert cert.lower <= 0.0284162133 + 1e-10
    close(cert.upper, 0.0284162133)


def only_squares_of_y(size, count):
    i, j, k = torch.randint(size, (3, count), generator=torch.Generator().manual_seed(0))
    return tb.SparseForm(torch.stack([i, j, k, j]), randn(count), (size, size))


def test_sparse_blocks_cost_what_their_entries_do():
    """In full, these blocks would take 200 GB."""
    form = only_squares_of_y(3000, 4000)
    cert = certified(form, time_limit=None)
    assert cert.closed
    (i, j, k, _), lowest = form.indices, []
    for block in j.unique():
        used, ends = torch.stack([i, k])[:, j == block].unique(return_inverse=True)
        matrix = torch.zeros(len(used), len(used), dtype=torch.float64).index_put_(tuple(ends), form.values[j == block])
        lowest.append(torch.linalg.eigvalsh(matrix + matrix.T)[0] / 2)
    close(cert.lower, min(lowest))


def test_one_wide_block_does_not_widen_the_others():
    """A star of 400 rays has the eigenvalue -10 among 30,000 blocks of one entry."""
    rays, others = torch.arange(1, 401), torch.arange(1, 30_000)
    indices = torch.cat([torch.stack([0 * rays, 0 * rays, rays, 0 * rays]), torch.stack([others] * 4)], 1)
    cert = certified(tb.SparseForm(indices, torch.ones(indices.shape[1]).double(), (30_000, 30_000)), time_limit=None)
    close(torch.stack([cert.lower, cert.upper]), -10, 1e-7)


def test_the_blocks_stop_when_time_is_up(monkeypatch):
    clock, decomposed, eigvalsh = [0.0], [], torch.linalg.eigvalsh

    def slow(matrix):
        clock[0] += 1
        decomposed.append(len(matrix))
        return eigvalsh(matrix)

    monkeypatch.setattr(_progress.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(torch.linalg, "eigvalsh", slow)
    cert = certified(only_squares_of_y(200, 40_000), time_limit=2)
    assert not cert.closed
    assert 0 < sum(decomposed) < 100


def test_a_tight_limit_keeps_the_sparse_starts():
    indices = torch.randint(400, (4, 4000), generator=torch.Generator().manual_seed(0))
    values = randn(4000)
    indices[2:, 0], values[0] = indices[:2, 0], -9.0
    assert certified(tb.SparseForm(indices, values, (400, 400)), time_limit=0).upper <= -8.999
