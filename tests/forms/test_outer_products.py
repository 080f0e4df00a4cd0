"""Outer products at sizes where they cannot be written out. The contract suite has the small ones."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import normalize
from torch.utils._python_dispatch import TorchDispatchMode

import torchbiq as tb
from tests.support import close, orthogonal, randn
from torchbiq.bounds import components
from torchbiq.certificate.result import Argument
from torchbiq.forms import outer


class LargestTensor(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.numbers = max(self.numbers, result.untyped_storage().nbytes() // result.itemsize)
        return result


@pytest.fixture
def never_written_out(monkeypatch):
    monkeypatch.setattr(outer, "_FEW_NUMBERS", 0)


def orthogonal_terms(count, m, n):
    """Terms whose largest value is the largest weight, at that term's own vectors."""
    return orthogonal(m)[:count], orthogonal(n, seed=1)[:count]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sizes", [(1, 1), (1e-15, 1e15), (1e-8, 1e-8)])
def test_a_planted_largest_value(dtype, sizes):
    u, v = orthogonal_terms(150, 300, 900)
    weights = 1 + randn(3, 150).abs()
    A = tb.OuterProductForm((sizes[0] * u).expand(3, -1, -1).to(dtype), (sizes[1] * v).to(dtype), weights)
    pair = tb.m_eig(A, "largest")
    assert pair.converged.all()
    assert pair.value.dtype == dtype
    close(pair.value.double() / (sizes[0] * sizes[1]) ** 2, weights.amax(1), 100 * torch.finfo(dtype).eps)
    close((pair.x.double() * u[weights.argmax(1)]).sum(1).abs(), 1, 1e-6)
    close(tb.m_eig(-A).value, -pair.value, 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_is_no_less_than_at_any_term(seed):
    u, v = randn(2, 200, 200, seed=seed).float()
    at_terms = ((normalize(u) @ u.T) * (normalize(v) @ v.T)).square().sum(1).max()
    for A in (tb.OuterProductForm(u, v), tb.FactoredForm(u[:, :, None] * v[:, None])):
        assert tb.m_eig(A, "largest").value >= at_terms * (1 - 1e-5)


def test_many_light_terms_among_quiet_channels_beat_each_heavy_one():
    u, v = torch.zeros(2, 900, 120, dtype=torch.float64)
    u[:600, :110] = normalize(randn(600, 110))
    v[:600, :110] = normalize(randn(600, 110, seed=1))
    u[600:, 110:] = 0.1 * normalize(randn(10), dim=0)
    v[600:, 110:] = normalize(randn(10, seed=1), dim=0)
    close(tb.m_eig(tb.OuterProductForm(u, v), "largest").value, 3)


def test_the_residual_is_true_and_within_the_tolerance():
    decay = torch.arange(1.0, 601) ** -0.3
    u, v = (randn(2, 400, 600) * decay).float()
    A = tb.OuterProductForm(u.double(), v.double())
    assert tb.m_eig(tb.OuterProductForm(u, v), "largest").residual <= 1e-10 * A.scale
    pair = tb.m_eig(A, "largest")
    point = [pair.x.clone().requires_grad_(), pair.y.clone().requires_grad_()]
    residual = torch.cat(torch.autograd.grad(A(*point) / 2, point)) - pair.value * torch.cat(point)
    assert residual.norm() <= 1e-10 * A.scale
    assert not tb.m_eig(A, "largest", max_iter=4).converged
    assert not tb.m_eig(A, "largest", time_limit=0).converged


def test_given_starts_are_the_only_ones():
    u, v = orthogonal_terms(150, 200, 200)
    A = tb.OuterProductForm(u, v, torch.arange(1.0, 151))
    close(tb.m_eig(A, "largest", starts=(u[6] + 0.01 * u[9], v[6])).value, 7)
    close(tb.m_eig(A, "largest", starts=2).value, 150)


@pytest.mark.slow
def test_few_terms_have_a_least_value_of_zero():
    A = tb.OuterProductForm(randn(300, 160), randn(300, 150, seed=1))
    cert = tb.certify(A)
    assert (cert.verdict, cert.lower) == (tb.Verdict.BORDERLINE, 0)
    assert tb.verify(A, cert, exact=True)


def test_gradients_reach_both_factors_and_the_weights(never_written_out):
    def largest(u, v, weights):
        pair = tb.m_eig(tb.OuterProductForm(u, v, weights), "largest", backend="torch")
        return pair.value, pair.x, pair.y

    inputs = [tensor.requires_grad_() for tensor in (randn(2, 5, 4), randn(5, 6, seed=1), 1 + randn(5).abs())]
    assert torch.autograd.gradcheck(largest, inputs, fast_mode=True)


def test_no_array_is_much_larger_than_the_factors():
    u, v = randn(2, 40, 6000).float()
    u.requires_grad_()
    with LargestTensor() as largest:
        A = tb.OuterProductForm(u, v, 0.1)
        total = 2 * A + A / 3
        tb.m_eig(total, "largest").value.backward()
        assert tb.verify(total, tb.certify(total, which="largest"))
    assert type(total) is tb.OuterProductForm
    assert largest.numbers <= 5 * total.stored < 6000**2 / 5


def test_the_diagonal_is_searched_in_blocks(monkeypatch):
    monkeypatch.setattr(outer, "_BLOCK_BYTES", 1)
    A = tb.OuterProductForm(randn(6, 5, 30).exp(), randn(6, 5, 20, seed=1), randn(6, 5, seed=2))
    diagonal = torch.einsum("pt,pti,ptj->pij", A.weights, A.u**2, A.v**2).flatten(1)
    for sign in (1, -1):
        assert torch.equal(A.extreme_diagonal(sign).place, (sign * diagonal).argmin(1))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("group", [25, 60])
def test_the_bound_is_the_sum_of_the_groups_norms(never_written_out, monkeypatch, tmp_path, exact, group):
    monkeypatch.setattr(components, "GROUP", group)
    u = randn(60, 90).float()
    v = randn(60, 80, seed=1).float()
    weights = randn(60, seed=2) + 1
    A = 0.1 * tb.OuterProductForm(u, v, weights)
    tb.io.save_certificate(tb.certify(A, which="largest"), tmp_path / "proof.npz")
    cert = tb.io.load_certificate(tmp_path / "proof.npz")
    rows = (u.double()[:, :, None] * v[:, None]).flatten(1) * weights.clamp_min(0).sqrt()[:, None]
    norms = [torch.linalg.matrix_norm(part, 2) ** 2 for part in rows.split(20 if group == 25 else 60)]
    assert cert.proof.argument == Argument.COMPONENTS
    close(cert.upper / (0.1 * sum(norms)), 1, 1e-8)
    assert tb.verify(A, cert, exact=exact)

    smaller = replace(cert.proof, radii={0: 0.9999 * cert.proof.radii[0]})
    assert not tb.verify(A, replace(cert, proof=smaller), exact=exact)
    assert not tb.verify(A, replace(cert, upper=0.9999 * cert.upper), exact=exact)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_a_sum_with_other_storages_is_bounded_by_its_parts(exact):
    A = tb.OuterProductForm(randn(5, 90), randn(5, 80, seed=1))
    diagonal = tb.SparseForm([[0], [0], [0], [0]], [-0.5], (90, 80))
    total = A + tb.FactoredForm(torch.zeros(1, 90, 80), shift=2.0) + diagonal
    cert = tb.certify(total, until="verdict")
    close(cert.lower, 1.5, 1e-6)
    assert tb.verify(total, cert, exact=exact)
    assert not tb.verify(total, replace(cert, lower=cert.lower + 1e-6), exact=exact)


def test_a_ratio_of_large_forms_in_any_units():
    u, v = randn(2, 400, 36)
    weights = randn(400, seed=1).exp()
    units = torch.logspace(0, -9, 36, dtype=torch.float64)
    ratios = []
    for left in (u, u * units):
        A = tb.OuterProductForm(left, v, weights)
        ratios.append(tb.m_eig(A, "largest", B=tb.OuterProductForm(left, v), starts=8))
    x, y = ratios[0].x, ratios[0].y
    squares = ((u @ x) * (v @ y)).square()
    close(ratios[0].value, weights @ squares / squares.sum())
    close(ratios[1].value, ratios[0].value, 1e-7)


def test_a_warm_layer_follows_it():
    u, v = orthogonal_terms(150, 200, 200)
    layer = tb.nn.MEigenvalue("largest")
    for winner in (3, 3, 90):
        close(layer(tb.OuterProductForm(u, v, 1 + (torch.arange(150) == winner))), 2)


def test_a_half_precision_overflow_gives_nan_for_its_problem_alone():
    u = torch.ones(2, 3, 4, dtype=torch.float16)
    u[0, 0, 0] = torch.inf
    value = tb.m_eig(tb.OuterProductForm(u, torch.ones(3, 2)), "largest").value
    assert value[0].isnan()
    close(value[1], 24, 1e-4)


def test_a_change_in_place_is_followed():
    u, v = orthogonal_terms(150, 200, 200)
    A = tb.OuterProductForm(u, v)
    close(A.scale, A.diagonal().max())
    u[5] *= 3
    cert = tb.certify(A, which="largest")
    assert cert.lower <= 9 <= cert.upper
    u[5] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        tb.m_eig(A, "largest")


@pytest.mark.parametrize(
    ("u", "v", "weights", "words"),
    [
        (torch.ones(3, 2), torch.ones(4, 2), None, "one T"),
        (torch.ones(3), torch.ones(3), None, "one T"),
        (torch.ones(0, 2), torch.ones(0, 2), None, "T, m, n >= 1"),
        (torch.ones(2, 3, 2), torch.ones(5, 3, 2), None, "do not broadcast"),
        (torch.ones(3, 2), torch.ones(3, 2), [1, 2], "weights of shape"),
        (torch.ones(1, 2), torch.tensor([[[1.0]], [[torch.nan]]]), None, "v holds NaN or infinity at batch index 1"),
        (torch.full((3, 2), 1e15), torch.full((3, 2), 1e15), None, "overflow"),
    ],
)
def test_bad_input(u, v, weights, words):
    with pytest.raises(ValueError, match=words):
        tb.OuterProductForm(u, v, weights)
