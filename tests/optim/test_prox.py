"""PAM with penalties and constraints, against other solvers and closed forms."""

import copy
import io
import itertools

import pytest
import torch
from scipy.optimize import lsq_linear, nnls
from sklearn.linear_model import Lasso

from tests.optim.support import on, solve
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import PAM, RiemannianLBFGS, Status
from torchbiq.prox import L1, Box, TopK


def zeros(*shape, dtype=torch.float64):
    return on(None, torch.zeros(shape, dtype=dtype))


def half_mean_square(A, w, b):
    return ((A @ w[..., None])[..., 0] - b).square().mean(-1) / 2


def lasso_by_scikit_learn(A, b, weight):
    return torch.from_numpy(Lasso(weight, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, b).coef_)


@pytest.mark.parametrize("unit_of_loss", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-8), (torch.float32, 2e-3)])
def test_the_lasso_has_scikit_learns_numbers_and_zeros(unit_of_loss, dtype, tol):
    A, b = randn(3, 20, 30), randn(3, 20, seed=1)
    w = zeros(3, 30, dtype=dtype)
    solve(PAM, [w], lambda: unit_of_loss * half_mean_square(A.to(dtype), w, b.to(dtype)), prox=L1(0.1 * unit_of_loss))
    expected = torch.stack([lasso_by_scikit_learn(*problem, 0.1) for problem in zip(A, b, strict=True)])
    close(w, expected, tol)
    assert torch.equal(w == 0, expected == 0)


def test_a_weight_for_each_row_gives_the_lassos_path():
    A, b, weights = randn(40, 10), randn(40, seed=1), torch.tensor([0.01, 0.1, 10.0], dtype=torch.float64)
    w = zeros(3, 10)
    solve(PAM, [w], lambda: half_mean_square(A, w, b), prox=L1(weights[:, None]))
    close(w, torch.stack([lasso_by_scikit_learn(A, b, weight) for weight in weights.tolist()]))


@pytest.mark.parametrize("start", [0.0, -5.0])
def test_least_squares_within_bounds_is_scipys(start):
    A, b = randn(30, 12), 3 * randn(30, seed=1)
    expected = {Box(0, None): nnls(A, b)[0], Box(-0.2, 0.3): lsq_linear(A, b, (-0.2, 0.3), "bvls").x}
    for box, solution in expected.items():
        w = on(None, torch.full((12,), start, dtype=torch.float64))
        solve(PAM, [w], lambda w=w: half_mean_square(A, w, b), prox=box)
        close(w, solution)
        assert (w == box.low).sum() == (abs(solution - box.low.item()) < 1e-12).sum() > 0


def test_the_residual_is_no_less_than_the_least_subgradient():
    A, b = randn(50, 20, 30), randn(50, 20, seed=1)
    w = on(None, randn(50, 30, seed=2))
    optimizer = PAM([w], prox=L1(0.1), max_iter=3)
    for _ in range(30):
        optimizer.step(lambda: half_mean_square(A, w, b))
        (gradient,) = torch.autograd.grad(half_mean_square(A, w, b).sum(), w)
        least = torch.where(w == 0, (gradient.abs() - 0.1).clamp_min(0), gradient + 0.1 * w.sign())
        assert (least.norm(dim=-1) <= optimizer.residual + 1e-14).all()


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_start_at_the_smooth_minimum_is_not_converged(tol):
    target = randn(5)
    w = on(None, target)
    solve(PAM, [w], lambda: (w - target).square().sum() / 2, prox=L1(0.5), tol=tol)
    close(w, torch.nn.functional.softshrink(target, 0.5), 1e-6)


def test_a_solved_problem_stays_put_until_its_prox_changes():
    target = randn(2, 5)
    w = zeros(2, 5)
    optimizer = PAM([w], prox=L1(100.0))
    for prox in (L1(100.0), L1(0.5), Box(0, None), Box(-0.1, None), TopK(1), TopK(3)):
        optimizer.param_groups[0]["prox"] = prox
        for _ in range(5):
            optimizer.step(lambda: (w - target).square().sum(-1) / 2)
        if isinstance(prox, TopK):
            assert ((w != 0).sum(-1) == prox.k).all()
        else:
            close(w, prox.prox(target, 1.0))
        iterations = optimizer.iterations
        optimizer.step(lambda: (w - target).square().sum(-1) / 2)
        assert optimizer.converged.all()
        assert torch.equal(optimizer.iterations, iterations)


def test_a_complex_lasso_shrinks_each_modulus():
    target = randn(6, dtype=torch.complex128)
    w = zeros(6, dtype=torch.complex128)
    solve(PAM, [w], lambda: (w - target).abs().square().sum() / 2, prox=L1(0.7))
    close((w - target * (1 - 0.7 / target.abs()).clamp_min(0)).abs(), 0)


@pytest.mark.parametrize("shape", [(8,), (3, 8)])
@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize("prox", [L1(0.4), Box(0, None)])
def test_a_linear_loss_on_spheres_ends_at_the_normalised_prox(prox, shape, is_batch):
    pull = randn(*shape)
    x = on(Sphere(), -unit(*shape, seed=1).abs())
    solve(PAM, [x], lambda: -(pull * x).sum(-1 if is_batch else None), prox=prox)
    expected = torch.nn.functional.normalize(prox.prox(pull, 1.0), dim=-1)
    close(x, expected)
    assert torch.equal(x == 0, expected == 0)


def test_a_heavy_penalty_on_a_sphere_leaves_one_entry():
    x = on(Sphere(), unit(8))
    solve(PAM, [x], lambda: randn(8, seed=1) @ x, prox=L1(100.0))
    assert x.abs().sort().values.tolist() == [0] * 7 + [1]


def test_sparse_pca_finds_the_best_of_all_supports():
    spike = torch.tensor([1.0, 0, -1, 0, 0, 1, 0, 0, 0, 0], dtype=torch.float64)
    C = (randn(60, 1) * spike + randn(60, 10, seed=1)).T.cov()
    x = on(Sphere(), unit(10, 10, seed=2))
    solve(PAM, [x], lambda: -((x @ C) * x).sum(-1), prox=TopK(3))
    supports = map(list, itertools.combinations(range(10), 3))
    close(((x @ C) * x).sum(-1).max(), max(torch.linalg.eigvalsh(C[own][:, own])[-1] for own in supports))
    assert ((x != 0).sum(-1) == 3).all()
    close(x.norm(dim=-1), 1, 1e-14)


def test_dictionary_learning_recovers_its_atoms_and_never_climbs():
    truth = unit(10, 8)
    samples = TopK(2).prox(randn(300, 10, seed=1), 1.0) @ truth
    atoms, codes = on(Sphere(), unit(10, 8, seed=2)), zeros(300, 10)
    optimizer = PAM([{"params": [codes], "prox": L1(0.1)}, {"params": [atoms]}], max_iter=5, tol=1e-6)
    totals = []
    for _ in range(100):
        penalty = 0.1 * codes.detach().abs().sum()
        totals.append(penalty + optimizer.step(lambda: (codes @ atoms - samples).square().sum() / 2))
    assert optimizer.converged
    assert torch.stack(totals).diff().max() < 1e-11
    assert (truth @ atoms.T).abs().amax(-1).min() > 0.99
    assert (codes == 0).double().mean() > 0.7


class GroupLasso:
    """A user's own, whose value is one sum over all rows."""

    def value(self, x):
        return x.norm(dim=-1).sum()

    def prox(self, x, step):
        return x.mul_((1 - step / x.norm(dim=-1, keepdim=True)).clamp_min(0))


@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
def test_a_prox_of_the_users_own(batch):
    target = randn(*batch, 6, 2)
    w = zeros(*batch, 6, 2)
    solve(PAM, [w], lambda: (w - target).square().sum((-2, -1)) / 2, prox=GroupLasso())
    close(w, GroupLasso().prox(target.clone(), 1.0))


def test_a_bad_row_spares_the_others():
    target = randn(3, 5)
    w = on(None, torch.tensor([0, torch.nan, 0], dtype=torch.float64)[:, None].repeat(1, 5))
    optimizer = PAM([w], prox=L1(0.5))
    optimizer.step(lambda: (w - target).square().sum(-1) / 2)
    assert optimizer.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    close(w[::2], torch.nn.functional.softshrink(target[::2], 0.5))


def test_a_state_dict_holds_no_prox_and_a_resumed_run_equals_an_unbroken_one():
    A, b = randn(20, 30), randn(20, seed=1)
    w = zeros(30)
    optimizer = PAM([w], prox=L1(0.1), max_iter=5)
    optimizer.step(lambda: half_mean_square(A, w, b))
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    loaded = PAM([on(None, w.detach())], prox=L1(0.1))
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))

    ends = []
    for own in (copy.deepcopy(optimizer), loaded, optimizer):
        (x,) = own.param_groups[0]["params"]
        own.step(lambda x=x: half_mean_square(A, x, b))
        ends.append(x)
    assert all(torch.equal(end, w) for end in ends)


class AcrossSpheres(GroupLasso):
    def prox(self, x, step):
        return super().prox(x.mT, step).mT


@pytest.mark.parametrize("prox", [Box(-0.5, 0.5), Box(0.1, None), AcrossSpheres()])
def test_a_prox_with_no_closed_form_on_spheres_is_refused(prox):
    x = on(Sphere(), unit(3, 8))
    with pytest.raises(ValueError, match="no closed form on a sphere"):
        PAM([x], prox=prox).step(lambda: x.sum())


def test_other_mistakes_are_explained():
    w = zeros(3)
    with pytest.raises(TypeError, match=r"L1\(0.1\) has no closed form on EuclideanStiefel"):
        PAM([on(geoopt.EuclideanStiefel(), torch.eye(3, 2))], prox=L1(0.1))
    with pytest.raises(TypeError, match="would ignore a prox"):
        RiemannianLBFGS([{"params": [w], "prox": L1(0.1)}])
    with pytest.raises(TypeError, match="methods value"):
        PAM([w], prox=L1)
    with pytest.raises(ValueError, match=r"shape \(2, 3\), which does not broadcast"):
        PAM([w], prox=L1(torch.ones(2, 3))).step(lambda: w.sum())
    for mistake in (lambda: L1(-1), lambda: Box(1, 0), lambda: Box(torch.nan), lambda: TopK(0)):
        with pytest.raises(ValueError):
            mistake()
