"""Steps grow where they are too short, and a run stands at the best point that it has tried."""

import itertools

import pytest
import torch
from scipy.sparse.csgraph import shortest_path

from tests.optim.support import on, rosenbrock, solve
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import RiemannianCG, RiemannianLBFGS

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")
either = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])


@either
@pytest.mark.parametrize("lr", [1e-4, 0.01, 0.1, 10.0])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_any_rate_solves_rosenbrock(kind, lr, batch):
    x = on(None, torch.tensor([-1.2, 1.0], dtype=torch.float64).expand(*batch, 2))
    kind([x], lr=lr, max_iter=200).step(lambda: rosenbrock(x))
    close(x, 1, 1e-6)


@either
def test_a_small_rate_on_a_sphere(kind):
    x = on(Sphere(), unit(10))
    kind([x], lr=0.01, max_iter=200).step(lambda: x @ (torch.arange(10) * x))
    close(x[1:], 0, 1e-8)


@either
def test_a_step_ends_at_its_lowest_trial(kind):
    x = on(None, 2 * randn(50, 3))
    seen = []

    def closure():
        seen.append(rosenbrock(x))
        return seen[-1]

    optimizer = kind([x], max_iter=3, armijo=1e-12, tol=1e-9)
    for _ in range(8):
        optimizer.step(closure)
        assert torch.equal(rosenbrock(x), torch.stack(seen).amin(0))


@either
@pytest.mark.parametrize("seed", range(3))
def test_a_tree_in_the_hyperboloid(kind, seed):
    children = torch.arange(1, 15)
    edges = torch.zeros(15, 15).index_put((children, (children - 1) // 2), torch.tensor(1.0))
    hops = torch.from_numpy(shortest_path(edges.numpy(), directed=False))
    first, second = torch.triu_indices(15, 15, 1)
    sheet = geoopt.Lorentz().double()
    x = on(sheet, sheet.projx(randn(15, 4, seed=seed) / 10))

    def stress():
        return (sheet.dist(x[first], x[second]) - hops[first, second]).square().sum()

    kind([x], max_iter=200).step(stress)
    assert stress() < 1


@pytest.mark.parametrize("batch", [(), (2,)])
def test_lbfgs_learns_the_unit_of_each_coordinate(batch):
    units = torch.logspace(-4, 4, 30, dtype=torch.float64)
    X = randn(200, 30)
    truth = randn(*batch, 30, seed=1)
    w = on(None, torch.zeros_like(truth))
    solve(RiemannianLBFGS, [w], lambda: ((w * units - truth) @ X.T).square().sum(-1), steps=25)
    close(w * units, truth, 1e-6)


@pytest.mark.parametrize("options", [{"blockwise": True}, {"line_search": "backtracking"}])
def test_the_papers_search_only_backtracks(options):
    """Each direction's trials are `lr` times it, then β times that, and so on, until (32) holds."""
    x = on(Sphere(), unit(8))
    optimizer = RiemannianLBFGS([x], lr=2, max_iter=1, armijo=5e-4, shrink=0.7, tol=1e-6, **options)
    states = []
    for _ in range(30):
        optimizer.step(lambda: x @ (torch.arange(8) ** 2 * x))
        states.append(dict(optimizer.state[x]))
    outcomes = set()
    for before, after in itertools.pairwise(states):
        step = before["length"] * before["direction"]
        trial = Sphere().retr(before["point"], step).flatten()
        decrease = trial @ (torch.arange(8) ** 2 * trial) - before["value"]
        passes = bool(decrease <= 5e-4 * (before["gradient"] * step).sum())
        outcomes.add(passes)
        close(after["point"], trial if passes else before["point"])
        longest = 2 / after["direction"].norm()  # a quarter turn
        close(after["length"], longest.clamp(max=2) if passes else 0.7 * before["length"])
    assert outcomes == {True, False}


def test_the_line_search_is_checked():
    with pytest.raises(ValueError, match="line_search"):
        RiemannianLBFGS([on(None, randn(2))], line_search="wolfe")


@either
@pytest.mark.parametrize("size", [3, 5])
def test_no_run_is_trapped_near_a_singular_matrix(kind, size):
    factors = randn(2, 100, size, size)
    start, target = factors @ factors.mT + 0.1 * torch.eye(size)
    x = on(geoopt.SymmetricPositiveDefinite(), start)
    solve(kind, [x], lambda: (x - target).square().sum((1, 2)), steps=10)
    close(x, target, 1e-8)
