"""No row of a batch can harm another: not by its start, and not by a trial that raises."""

import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal, Normal

import torchbiq as tb
from tests.optim.support import on
from tests.optim.test_every_manifold import MANIFOLDS, Fit
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import PAM, RiemannianCG, RiemannianLBFGS, RiemannianTrustRegions, Status

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")
any_order = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions])
every = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions, PAM])


@pytest.fixture(autouse=True)
def distributions_check_their_arguments():
    """As they do by default. An earlier torch.compile has turned that off for the whole process."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.mark.slow
@any_order
@pytest.mark.parametrize("name", MANIFOLDS)
@pytest.mark.parametrize("entry", [torch.nan, torch.inf, 0.0, 1e300])
def test_a_bad_start_changes_no_other_row(kind, name, entry):
    healthy = Fit(name, "batch")
    spoilt = Fit(name, "batch")
    spoilt.x.data[1] = entry
    for fit in (healthy, spoilt):
        optimizer = kind([fit.x], max_iter=3)
        for _ in range(2):
            optimizer.step(fit)
    close((spoilt.x - healthy.x)[::2].abs(), 0, 1e-12)
    if entry in (torch.nan, torch.inf):
        assert optimizer.status[1] == Status.NON_FINITE
        torch.testing.assert_close(spoilt.x.data[1], torch.full_like(spoilt.x[1], entry), equal_nan=True)


@pytest.mark.parametrize(
    ("kind", "manifold", "outside"),
    [
        (RiemannianLBFGS, Sphere(), torch.zeros(3, 3)),
        (PAM, Sphere(), torch.zeros(3, 3)),
        (RiemannianLBFGS, geoopt.SymmetricPositiveDefinite(), torch.diag(torch.tensor([1.0, 1, 0]))),
        (RiemannianCG, geoopt.SymmetricPositiveDefinite(), torch.zeros(3, 3)),
    ],
)
def test_a_start_with_no_nearest_point_is_left_as_it_is(kind, manifold, outside):
    start, target = manifold.projx(randn(2, 4, 3, 3) / 4 + torch.eye(3))
    start[1] = outside
    x = on(manifold, start)
    optimizer = kind([x], max_iter=300)
    optimizer.step(lambda: (x - target).square().sum((1, 2)))
    assert optimizer.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED, Status.CONVERGED]
    assert torch.equal(x[1], start[1])
    close((x - target)[[0, 2, 3]], 0, 1e-8)


@every
def test_a_zero_vector_in_a_lone_problem_is_named(kind):
    x = on(Sphere(), torch.eye(3, 2))
    with pytest.raises(ValueError, match="zero vector"):
        kind([x]).step(x.sum)


def scripted_cholesky(matrices):
    return torch.jit.CompilationUnit("def factor(M):\n    return torch.linalg.cholesky(M)\n").factor(matrices)


def logarithm_by_cholesky(w, factor=torch.linalg.cholesky):
    return 2 * factor(w[..., None, None])[..., 0, 0].log()


def logarithm_of_rows_last(w):
    """The check's mask has the rows on its second axis."""
    return -Normal(0, w.expand(2, -1)).log_prob(torch.zeros(())).mean(0)


def logarithm_row_by_row(w):
    """Each check's mask has as many entries as there are rows, and none of them is one."""
    return torch.stack([-Normal(0, own.expand(len(w))).log_prob(torch.zeros(())).mean() for own in w])


#: Each is log w and a constant, and raises for w <= 0.
LOGARITHMS = {
    "cholesky": logarithm_by_cholesky,
    "cholesky of flattened rows": lambda w: logarithm_by_cholesky(w.repeat_interleave(2))[::2],
    "cholesky of interleaved rows": lambda w: logarithm_by_cholesky(w.repeat(2))[: len(w)],
    "TorchScript": lambda w: logarithm_by_cholesky(w, scripted_cholesky),
    "singular inverse": lambda w: -torch.linalg.inv(w.relu()[:, None, None]).log().sum((1, 2)),
    "svd of NaN": lambda w: 2 * torch.linalg.svdvals(w.sqrt()[:, None, None].expand(-1, 2, 2))[:, 0].log(),
    "distribution": lambda w: 2 * MultivariateNormal(torch.zeros(1).double(), w[:, None, None]).entropy(),
    "rows last": logarithm_of_rows_last,
    "row by row": logarithm_row_by_row,
    "our own check": lambda w: 2 * tb.m_eig(w.sqrt().view(-1, 1, 1, 1, 1)).value.log(),
}


@any_order
@pytest.mark.parametrize("name", LOGARITHMS)
def test_a_trial_that_raises_is_rejected_for_its_row_alone(kind, name):
    rates = torch.tensor([0.2, 100, 0.5, 30, 0.1, 7], dtype=torch.float64)
    ends = []
    for logarithm in (LOGARITHMS[name], torch.log):
        w = on(None, torch.full_like(rates, 0.5))
        optimizer = kind([w], max_iter=6, tol=0.0)
        optimizer.step(lambda w=w, logarithm=logarithm: rates * w - logarithm(w))
        ends.append(w)
    close(*ends, 1e-9)
    assert (ends[0] != 0.5).all()


@every
def test_trials_that_raise_on_a_sphere(kind):
    walls = torch.tensor([0.5, -2, 0.4, 0.55], dtype=torch.float64)
    x = on(Sphere(), torch.tensor([0.8, 0.6], dtype=torch.float64).repeat(4, 1))
    optimizer = kind([x], max_iter=300)
    optimizer.step(lambda: x[:, 1] - 0.05 * logarithm_by_cholesky(x[:, 1] - walls))
    assert optimizer.converged.all()
    close(x[:, 1], (walls + 0.05).clamp(min=-1), 1e-8)


@any_order
def test_a_distribution_whose_density_is_finite_outside_its_domain(kind):
    shapes = torch.tensor([0.05, 0.1, 3.0, 0.02], dtype=torch.float64)
    w = on(None, torch.full_like(shapes, 0.5))
    one = torch.ones_like(shapes)
    kind([w], max_iter=200).step(lambda: -Gamma(w, one).log_prob(shapes.digamma().exp()))
    close(w, shapes, 1e-8)


@pytest.mark.slow
@any_order
def test_many_gaussian_fits_take_few_calls_although_one_has_no_minimum(kind):
    samples = randn(100, 30, 3)
    samples[0, :, 2] = samples[0, :, 1]
    covariances = samples.mT @ samples / 30
    X = on(None, torch.eye(3, dtype=torch.float64).repeat(100, 1, 1))
    calls = []

    def closure():
        calls.append(None)
        return -MultivariateNormal(torch.zeros(3).double(), (X + X.mT) / 2).log_prob(samples.transpose(0, 1)).mean(0)

    optimizer = kind([X], max_iter=200)
    optimizer.step(closure)
    assert optimizer.converged.tolist() == [False] + [True] * 99
    close(X[1:], covariances[1:], 1e-7)
    assert len(calls) < 600


@every
def test_an_error_at_the_callers_own_start_is_raised(kind):
    x = on(Sphere(), unit(4, 3))
    for raising in (logarithm_by_cholesky, lambda scale: Normal(0, scale).entropy()):
        with pytest.raises((torch.linalg.LinAlgError, ValueError)):
            kind([x]).step(lambda raising=raising: raising(x[:, 0] - 2))
    assert torch.equal(x, unit(4, 3))


@every
@pytest.mark.parametrize("error", [ValueError("Expected parameter scale"), RuntimeError("out of memory")])
def test_any_other_error_in_a_trial_is_raised(kind, error):
    x = on(Sphere(), unit(4, 3))

    def closure():
        if not torch.equal(x, unit(4, 3)):
            raise error
        return x[:, 0]

    with pytest.raises(type(error)):
        kind([x]).step(closure)
    assert torch.equal(x, unit(4, 3))


@any_order
def test_a_row_loses_no_iteration_while_it_waits_for_its_review(kind):
    """The first row's steep start stops it early, on a guessed tolerance. The second never stops."""
    x = on(None, torch.tensor([[60.0, -3], [1, 1]], dtype=torch.float64))
    lone = on(None, x.data[0])
    kind([lone], max_iter=150).step(lambda: lone.cosh().sum())
    kind([x], max_iter=150).step(lambda: torch.stack([x[0].cosh().sum(), -x[1].square().add(1).log().sum()]))
    close(x[0], lone, 1e-12)
    close(lone, 0)


@any_order
def test_rows_that_have_a_curvature_each(kind):
    curvatures = torch.linspace(0.5, 2, 600, dtype=torch.float64)[:, None]
    ball = geoopt.Stereographic(-curvatures)
    target = unit(600, 4) / 2
    x = on(ball, torch.zeros_like(target))
    x.data[::2] = target[::2]  # so that rows would be left out
    kind([x], max_iter=100).step(lambda: (x - target).square().sum(1))
    close(x, target, 1e-8)
