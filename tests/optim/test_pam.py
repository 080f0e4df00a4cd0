"""PAM on losses that are not multilinear, and as a method of `m_eig`."""

from unittest import mock

import pytest
import torch

import torchbiq as tb
from experiments import manifold_problems
from tests.optim.support import on, solve
from tests.support import close, randn, residual, unit, value
from torchbiq.manifolds import Sphere
from torchbiq.optim import PAM


def pair(*batch, dtype=torch.float64):
    return [on(Sphere(), unit(*batch, size, seed=size).to(dtype)) for size in (4, 3)]


@pytest.mark.parametrize("proximal", [0.0, 2.0])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_the_biquadratic_form_itself_ends_at_m_eigenpairs(proximal, dtype, tol):
    A = randn(20, 4, 3, 4, 3).to(dtype)
    x, y = pair(20, dtype=dtype)
    solve(PAM, [x, y], lambda: tb.as_form(A)(x, y), proximal=proximal)
    close(residual(A, x, y), 0, tol)


@pytest.mark.parametrize("unit_of_loss", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("offset", [-1e4, 0.0, 1e4])
def test_a_rayleigh_quotient_in_any_unit_and_at_any_offset(unit_of_loss, offset):
    M = tb.symmetrize_tensor(randn(10, 10), 2)
    shifted = unit_of_loss * (M + offset * torch.eye(10))
    x = on(Sphere(), unit(10))
    solve(PAM, [x], lambda: x @ shifted @ x)
    close(x @ M @ x, torch.linalg.eigvalsh(M)[0])


def test_no_sweep_raises_the_loss_of_any_row():
    A = randn(50, 4, 3, 4, 3)
    x, y = pair(50)

    def loss():
        return (3 * value(A, x, y)).sin() + (4 * x[:, 0] * y[:, 1]).exp()

    optimizer = PAM([x, y], max_iter=1)
    losses = torch.stack([optimizer.step(loss) for _ in range(60)])
    assert losses.diff(dim=0).max() <= 1e-13
    assert (losses[-1] < losses[0]).all()


def test_a_row_equals_its_lone_run():
    A = randn(5, 4, 3, 4, 3)
    x, y = pair(5)
    lone_x = on(Sphere(), x.data[2])
    lone_y = on(Sphere(), y.data[2])
    PAM([x, y], max_iter=15).step(lambda: value(A, x, y))
    PAM([lone_x, lone_y], max_iter=15).step(lambda: value(A[2], lone_x, lone_y))
    close(torch.cat([x[2], y[2]]), torch.cat([lone_x, lone_y]), 1e-10)


def test_a_table_of_spheres_under_one_loss():
    x = on(Sphere(), unit(6, 3))
    solve(PAM, [x], lambda: torch.pdist(x).reciprocal().sum())
    close(torch.pdist(x).reciprocal().sum(), 12 / 2**0.5 + 1.5)  # Thomson's octahedron


def test_a_table_is_one_block():
    problem = manifold_problems.max_cut(n=100)
    x = on(Sphere(), *problem.start)
    closure = mock.Mock(side_effect=lambda: problem.cost(x, *problem.data))
    solve(PAM, [x], closure, max_iter=400)
    close(problem.gap(x), 0)
    assert closure.call_count <= 400


def test_a_trial_beyond_a_wall_is_rejected():
    x = on(Sphere(), torch.tensor([0.8, 0.6], dtype=torch.float64))
    solve(PAM, [x], lambda: x[1] - 0.05 * torch.log(x[1] - 0.5))
    close(x[1], 0.55)


def test_a_multilinear_loss_takes_exact_steps_to_the_end():
    T = randn(4, 3, 5)
    blocks = [unit(size) for size in T.shape]
    params = [on(Sphere(), block) for block in blocks]
    PAM(params, max_iter=30, tol=0.0).step(lambda: torch.einsum("ijk,i,j,k", T, *params))
    for _ in range(30):
        for index, others in enumerate(("j,k", "i,k", "i,j")):
            gradient = torch.einsum(f"ijk,{others}", T, *blocks[:index], *blocks[index + 1 :])
            blocks[index] = -gradient / gradient.norm()
    close(torch.cat(params), torch.cat(blocks), 1e-13)


def test_a_sphere_in_which_the_loss_is_linear_keeps_its_exact_step():
    M = randn(4, 3)
    x, y = pair()
    optimizer = PAM([x, y], max_iter=1)
    for _ in range(5):
        optimizer.step(lambda: x @ M @ y + x[0] ** 4)
        close(y, -torch.nn.functional.normalize(x @ M, dim=0), 1e-14)


@pytest.mark.parametrize("sizes", [(5, 5), (4, 20), (14, 12), (3, 70)])
def test_m_eig_descends_from_every_start_to_an_eigenpair(sizes):
    A = tb.gallery.gaussian(*sizes)
    found = tb.m_eig(A, method="pam", starts=16, all_starts=True, trace=True)
    assert found.starts.converged.all()
    assert found.trace.value.diff(dim=-1).max() <= 1e-13
    close(residual(A, found.starts.x, found.starts.y), 0, 1e-8)


def test_m_eig_needs_no_more_sweeps_than_lbfgs_needs_trials():
    A = tb.gallery.gaussian(20, 20)
    pam, lbfgs = (tb.m_eig(A, method=method, starts=32, all_starts=True).starts for method in ("pam", "lbfgs"))
    assert pam.iterations.sum() <= lbfgs.iterations.sum()
