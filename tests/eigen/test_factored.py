"""The search by sweeps, against proofs, planted answers, closed forms and the values that come with the EEG."""

import numpy as np
import pytest
import torch

import torchbiq as tb
from tests.support import DATA, close, needs_data, orthogonal, randn, residual, unit
from torchbiq.eigen import routes, search
from torchbiq.eigen.factored import rounds
from torchbiq.eigen.options import SearchOptions

WHICH = ["smallest", "largest"]


@pytest.fixture
def always_sweeps(monkeypatch):
    """Small forms, whose answers can be proved, take the route of large ones."""
    monkeypatch.setattr(routes.Sweeps, "cost", lambda self, form, request: 0)


@pytest.fixture
def widths(monkeypatch):
    """How many runs each sweep advanced."""
    seen = []
    sweep = rounds.sweep

    def counted(objective, point, relaxation):
        seen.append(point.shape[1])
        return sweep(objective, point, relaxation)

    monkeypatch.setattr(rounds, "sweep", counted)
    return seen


def decaying(count, m, n, power=0.5, seed=0):
    left = orthogonal(m, seed=seed + 1) * torch.arange(1.0, m + 1) ** -power
    right = orthogonal(n, seed=seed + 2) * torch.arange(1.0, n + 1) ** -power
    return left @ randn(count, m, n, seed=seed) @ right.T


def proved(A, which):
    sign = 1 if which == "smallest" else -1
    cert = tb.certify(sign * A.to_dense().double(), tol=1e-8)
    assert cert.closed.all()
    return sign * cert.upper


def route(form, **options):
    return search.choose_route(form.flatten(), SearchOptions(**options))


def test_the_route_goes_by_cost():
    assert type(route(tb.covariance(randn(100, 64, 64)))) is routes.Sweeps
    assert type(route(tb.covariance(randn(256, 32, 32)), sign=-1)) is routes.Sweeps
    for sign in (1, -1):
        many_small = route(tb.covariance(randn(5000, 8, 8)), sign=sign)
        assert type(many_small) is routes.Screen
        assert many_small.backend.is_native or tb.native.unavailable()


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("signs", ["positive", "mixed", "some zero"])
@pytest.mark.parametrize("shape", [(12, 3, 4), (4, 5, 3), (2, 2, 6), (1, 3, 3), (7, 1, 4), (7, 4, 1), (3, 1, 1)])
def test_small_forms_reach_their_proved_extremes(always_sweeps, shape, signs, which):
    weights = randn(6, shape[0], seed=1)
    weights = {"positive": weights.abs(), "mixed": weights, "some zero": weights.clamp_min(0)}[signs]
    A = tb.FactoredForm(randn(6, *shape), weights, shift=randn(6, seed=2))
    pair = tb.m_eig(A, which)
    assert pair.converged.all()
    close(pair.value, proved(A, which), 1e-7)
    close(residual(A.to_dense(), pair.x, pair.y), 0, 1e-8)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize(
    ("dtype", "size"),
    [(torch.float64, 1e-140), (torch.float64, 1e140), (torch.float32, 1e-17), (torch.float32, 1e17)],
)
def test_the_unit_drops_out(always_sweeps, dtype, size, which):
    samples = decaying(30, 4, 5).to(dtype)
    pair = tb.m_eig(tb.covariance(size * samples), which)
    assert pair.converged
    close(pair.value.double() / size / size / proved(tb.covariance(samples), which), 1, 1e-4)


def test_float32_squares_that_underflow_keep_their_direction(always_sweeps):
    samples = decaying(30, 4, 5).float()
    for which in WHICH:
        close(tb.m_eig(tb.covariance(2.0**-90 * samples), which).x, tb.m_eig(tb.covariance(samples), which).x, 1e-5)


@pytest.mark.parametrize("which", WHICH)
def test_constant_forms(always_sweeps, which):
    close(tb.m_eig(tb.covariance(torch.ones(9, 3, 4)), which).value, 0)
    close(tb.m_eig(tb.FactoredForm(randn(9, 3, 4), 0, shift=2), which).value, 2)
    close(tb.m_eig(tb.FactoredForm(torch.eye(12).view(12, 3, 4)), which).value, 1, 1e-6)


def test_a_tiny_minimum_keeps_its_relative_accuracy(always_sweeps):
    """The variances are `a[i] b[j]` along rotated axes, so the least is known."""
    a = torch.logspace(0, -6, 5, dtype=torch.float64)
    b = torch.logspace(0, -5, 6, dtype=torch.float64)
    factors = (orthogonal(5) * a.sqrt()) @ orthogonal(30, seed=1).view(30, 5, 6) @ (orthogonal(6, seed=2) * b.sqrt()).T
    close(tb.m_eig(tb.FactoredForm(factors)).value / 1e-11, 1, 1e-6)


def test_a_minimum_hidden_by_cancellation_is_searched_in_float64(always_sweeps):
    """Two loud patterns that no Kronecker scaling removes stand over faint noise."""
    samples = torch.einsum("tk,kij->tij", randn(40, 2), randn(2, 4, 4, seed=1)) + 1e-4 * randn(40, 4, 4, seed=2)
    A = tb.covariance(samples)
    every = tb.m_eig(A, starts=200, all_starts=True)
    assert tb.m_eig(A).value <= every.value * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("which", WHICH)
def test_a_row_does_not_depend_on_its_neighbours(which):
    samples = torch.stack([decaying(90, 36, 30, power, seed) for seed, power in enumerate((1, 2, 1, 1.5, 1))])
    weights = torch.ones(5, 90, dtype=torch.float64)
    weights[1, 20:] = 0
    weights[2, ::2] = -0.5
    weights[3] = -1
    A = tb.FactoredForm(samples, weights)
    together = tb.m_eig(A, which)
    assert together.converged.all()
    for row in range(5):
        close(together.value[row], tb.m_eig(A.select(row), which).value, 1e-9)


def test_a_dominant_component_needs_one_start(widths):
    tb.m_eig(tb.covariance(decaying(200, 40, 50, power=1)), "largest")
    assert set(widths) == {1}


def test_starts_are_added_only_while_they_disagree(widths):
    tb.m_eig(tb.covariance(decaying(300, 33, 32, power=0.25)), "largest")
    easy = sum(widths)
    widths.clear()
    tb.m_eig(tb.covariance(randn(300, 33, 32)), "largest")
    assert sum(widths) > 3 * easy


@pytest.mark.parametrize("shape", [(50, 40, 64), (50, 64, 40)])
def test_few_samples_stop_at_the_shift(widths, shape):
    A = tb.covariance(decaying(*shape), shrinkage=0.1)
    pair = tb.m_eig(A)
    assert pair.converged
    assert widths == []
    close(pair.value / A.shift, 1, 1e-12)
    close(A(pair.x, pair.y) / A.shift, 1, 1e-12)


def test_samples_just_too_few_to_lift_the_minimum(widths):
    A = tb.covariance(randn(60, 40, 40))
    close(tb.m_eig(A).value, 0, 1e-14)
    assert max(widths) < 24


@pytest.mark.parametrize("seed", range(4))
def test_a_pattern_that_the_partial_traces_hide_is_found(seed):
    """Eight louder rows lead both traces, but one rank-one pattern elsewhere has the greatest variance."""
    samples = randn(600, 40, 40, seed=seed)
    samples[:, :8] *= 1.5
    x = torch.cat([torch.zeros(8), unit(32, seed=seed + 10)])
    y = unit(40, seed=seed + 20)
    samples += 2.5 * randn(600, 1, 1, seed=seed + 30) * x.outer(y)
    A = tb.covariance(samples)
    assert tb.m_eig(A, "largest").value >= A(x, y)


def test_the_stronger_of_two_close_patterns_wins():
    x = orthogonal(40)[:2]
    y = orthogonal(50, seed=1)[:2]
    scores = torch.linalg.qr(randn(200, 2, seed=2)).Q * torch.tensor([1, 1.0001], dtype=torch.float64)
    pair = tb.m_eig(tb.FactoredForm(torch.einsum("tk,ki,kj->tij", scores, x, y)), "largest")
    close(pair.value, 1.0001**2)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 170, 399])
def test_every_given_start_is_run(place):
    """Only one of 400 starts lies in the narrow basin of a planted zero."""
    x, y = unit(32, seed=1), unit(36, seed=2)
    samples = randn(400, 32, 36)
    samples -= torch.einsum("tij,i,j->t", samples, x, y)[:, None, None] * x.outer(y)
    x0, y0 = unit(400, 32, seed=3), unit(400, 36, seed=4)
    x0[place] = x + 0.2 * x0[place]
    y0[place] = y + 0.2 * y0[place]
    close(tb.m_eig(tb.covariance(samples), starts=(x0, y0)).value, 0, 1e-14)


def test_few_iterations_are_not_converged():
    pair = tb.m_eig(tb.covariance(randn(120, 40, 40)), max_iter=4)
    assert pair.status == tb.Status.MAX_ITER
    assert pair.iterations <= 4


@pytest.mark.parametrize("which", WHICH)
def test_gradients_match_finite_differences(always_sweeps, which):
    def pair_of(samples):
        pair = tb.m_eig(tb.covariance(samples, shrinkage=0.1), which)
        return pair.value, pair.x

    assert torch.autograd.gradcheck(pair_of, decaying(9, 2, 3).requires_grad_(), fast_mode=True)


def test_the_samples_are_left_as_they_were():
    A = tb.FactoredForm(decaying(100, 40, 40).float())
    before = A.factors.clone()
    for which in WHICH:
        tb.m_eig(A, which, starts=4)
    assert torch.equal(A.factors, before)


@pytest.mark.parametrize("which", WHICH)
@pytest.mark.parametrize("numerator", ["samples", "few samples", "difference"])
def test_ratios_are_proved_extreme(always_sweeps, numerator, which):
    B = tb.covariance(decaying(30, 3, 4, seed=5).expand(2, -1, -1, -1), shrinkage=0.1)
    A = tb.covariance(randn(2, 3 if numerator == "few samples" else 30, 3, 4), shrinkage=0.05)
    if numerator == "difference":
        A = A - tb.covariance(randn(2, 20, 3, 4, seed=7))
    pair = tb.m_eig(A, which, B=B)
    assert pair.converged.all()
    close(pair.value, A(pair.x, pair.y) / B(pair.x, pair.y))
    close(proved(A - pair.value * B, which), 0, 1e-7)


def test_a_ratio_does_not_miss_its_diagonal():
    quiet = randn(200, 36, 36)
    quiet[:, 20, 7] /= 30
    A, B = tb.covariance(randn(200, 36, 36, seed=1), shrinkage=0.001), tb.covariance(quiet, shrinkage=0.001)
    assert tb.m_eig(A, "largest", B=B).value >= (A.diagonal() / B.diagonal()).max()


@pytest.mark.slow
@pytest.mark.parametrize("which", WHICH)
def test_a_module_follows_a_large_covariance(which):
    module = tb.nn.MEigenvalue(which)
    samples = decaying(150, 34, 32, power=1.5)
    for step in range(3):
        A = tb.covariance(samples + 1e-4 * step * decaying(150, 34, 32, seed=9))
        close(module(A) / tb.m_eig(A, which).value, 1, 1e-6)


@pytest.mark.slow
@needs_data
def test_the_eeg_reaches_its_reference_values():
    data = np.load(DATA / "eeg_64x256.npz")
    trials, alcoholic = torch.from_numpy(data["X"]), torch.from_numpy(data["alcoholic"]).bool()
    windows = trials.unflatten(2, (8, 32)).transpose(1, 2).flatten(0, 1)
    cases = [
        (trials, alcoholic, 467507.29692, 9898.66),
        (windows, alcoholic.repeat_interleave(8), 75445.053264, 675.4609),
    ]
    for samples, labels, largest, ratio in cases:
        close(tb.m_eig(tb.covariance(samples), "largest").value / largest, 1, 1e-6)
        A, B = (tb.covariance(samples[chosen], shrinkage=0.1) for chosen in (labels, ~labels))
        close(tb.m_eig(A, "largest", B=B).value / ratio, 1, 1e-6)
    close(tb.m_eig(tb.covariance(windows)).value / 0.0102282575, 1, 0.02)
