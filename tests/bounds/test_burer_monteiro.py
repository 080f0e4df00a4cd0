"""The solver that factors the Gram matrix, beside the other solvers and planted answers."""

import pytest
import torch

import torchbiq as tb
from tests.support import close, orthogonal, padded_choi, randn, rotate
from torchbiq._progress import NEVER
from torchbiq.bounds.bracket import Scaled, densify
from torchbiq.bounds.sdp import relaxation
from torchbiq.bounds.sdp.gram import GramSpace


@pytest.fixture
def always_by_factor(monkeypatch):
    monkeypatch.setattr(relaxation, "by_factor", lambda size, order: True)


@pytest.mark.parametrize(("m", "n", "order"), [(3, 4, 0), (4, 3, 1), (30, 4, 1), (2, 3, 2)])
def test_coefficients_are_those_of_the_polynomial(m, n, order):
    space = GramSpace(m, n, order, randn(1))
    rows, coefficients = randn(space.size, 5), space.coefficients
    factor, gram = rows.view(m, -1, 5).transpose(0, 1).contiguous(), (rows @ rows.T)[None]
    close(coefficients.of_factor(factor), coefficients.of_matrix(gram)[0])
    least, z = coefficients.matrix(coefficients.of_matrix(gram))[0], space.moments(randn(7, m), randn(7, n, seed=1))
    close(((z @ least) * z).sum(1) / (z @ rows).square().sum(1), 1)
    close(coefficients.times(coefficients.of_factor(factor), factor).transpose(0, 1).flatten(0, 1), least @ rows)


@pytest.mark.parametrize("grading", [0, 3])
def test_a_planted_minimum_is_proved(grading):
    diagonal = (1 + randn(10, 11).square()) * torch.logspace(0, grading, 10, dtype=torch.float64)[:, None]
    A = rotate(diagonal.flatten().diag().view(10, 11, 10, 11), orthogonal(10), orthogonal(11))
    cert = tb.certify(tb.symmetrize(A))
    assert cert.lower <= diagonal.min() + 1e-10 <= cert.lower * 1.001
    assert cert.closed
    assert tb.verify(tb.symmetrize(A), cert)


def test_a_relaxation_with_a_gap_is_solved_to_its_own_value(always_by_factor):
    """The interior-point method is the oracle."""
    A = tb.gallery.choi()
    found = tb.bounds.sos(A, tol=1e-6, max_iter=400)  # with a limit, no other solver finishes the work
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(relaxation, "by_factor", lambda size, order: False)
        close(found.lower, tb.bounds.sos(A).lower, 1e-5)
    assert found.lower < -0.05
    assert tb.bounds.sos(A).converged


def test_a_block_diagonal_form_does_not_hold_the_factor_at_a_saddle(always_by_factor):
    assert -1e-2 < tb.bounds.sos(padded_choi(5, 5), 1, max_iter=150).lower <= 0


@pytest.mark.parametrize("steps", [0, 1, 7])
def test_the_bound_is_valid_wherever_it_stops(steps):
    A = randn(10, 10, 10, 10)
    found = tb.bounds.sos(A, max_iter=steps)
    assert tb.bounds.unfolding(A).lower - 1e-9 <= found.lower <= tb.m_eig(A).value
    x, y = (torch.nn.functional.normalize(randn(10, seed=seed), dim=0) for seed in (1, 2))
    close(found.lower + (x @ found.squares @ y).square().sum(), tb.as_form(A)(x, y), 1e-8)


def test_it_goes_on_from_a_lower_witness():
    form = Scaled(randn(10, 10, 10, 10)).form
    every = tb.m_eig(form, starts=64, all_starts=True)
    worst = every.starts.value[0].argmax()
    value, tol = every.starts.value[:, worst], torch.tensor([1e-7], dtype=torch.float64)
    assert value > every.value + 0.01
    solver, aims = relaxation.Relaxation(*densify(form)), []

    def revise(rows):
        pair = tb.m_eig(form, starts=solver.rounded(form, rows))
        aims.append(relaxation.Target(pair.x, pair.y, pair.value - tol, tol))
        return min(aims, key=lambda target: float(target.goal))

    aims.append(relaxation.Target(every.starts.x[:, worst], every.starts.y[:, worst], value - tol, tol))
    solver.solve(aims[0], revise, NEVER)
    close(solver.lower, every.value, 2e-7)
