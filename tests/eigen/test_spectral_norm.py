"""The spectral norm and its proof, against closed forms and TensorLy."""

import itertools
from fractions import Fraction

import pytest
import torch
from tensorly.decomposition import parafac

import torchbiq as tb
from tests.support import close, orthogonal, randn


def with_ones(shape, *places):
    W = torch.zeros(shape, dtype=torch.float64)
    for place in places:
        W[place] = 1
    return W


def cross_product():
    W = with_ones((3, 3, 3), (0, 1, 2), (1, 2, 0), (2, 0, 1))
    return W - W.mT


def matrix_product():
    places = [(2 * i + k, 2 * i + j, 2 * j + k) for i, j, k in itertools.product(range(2), repeat=3)]
    return with_ones((4, 4, 4), *places)


def orthogonal_terms():
    factors = [orthogonal(size, seed=size)[:, :3] for size in (5, 3, 6)]
    return torch.einsum("r,kr,ir,jr->kij", torch.tensor([2.0, -2.5, 2.4]).double(), *factors)


W_STATE = with_ones((2, 2, 2), (0, 0, 1), (0, 1, 0), (1, 0, 0))
CLOSED_FORMS = {
    "W state": (W_STATE / 3**0.5, 2 / 3),
    "GHZ state": (with_ones((2, 2, 2), (0, 0, 0), (1, 1, 1)) / 2**0.5, 0.5**0.5),
    "cross product": (cross_product(), 1),
    "matrix product": (matrix_product(), 1),
    "orthogonal terms": (orthogonal_terms(), 2.5),
    "matrix": (randn(4, 1, 6), torch.linalg.matrix_norm(randn(4, 1, 6)[:, 0], 2).item()),
    "vector": (randn(1, 7, 1), randn(1, 7, 1).norm().item()),
    "zero": (torch.zeros(2, 3, 4, dtype=torch.float64), 0),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_in_every_order_of_the_axes(name):
    W, norm = CLOSED_FORMS[name]
    for order in itertools.permutations(range(3)):
        turned = W.permute(order)
        bracket = tb.bounds.spectral_norm(turned)
        close(tb.spectral_norm(turned), norm)
        assert bracket.closed
        assert bracket.lower <= norm <= bracket.upper <= (1 + 2e-6) * bracket.lower
        close((turned @ bracket.y @ bracket.x).norm(), norm, 1e-6)
        close(torch.stack([bracket.x.norm(), bracket.y.norm()]), 1)


@pytest.mark.parametrize("shape", [(3, 4, 5), (8, 3, 6), (7, 7, 7)])
def test_beside_tensorlys_best_rank_one(shape):
    W = randn(*shape)
    fits = [parafac(W.numpy(), 1, 2000, "random", random_state=seed, tol=1e-13) for seed in range(25)]
    best = max(torch.tensor(fit.to_tensor()).norm() for fit in fits)
    close(tb.spectral_norm(W), best, 1e-7)
    assert best <= tb.bounds.spectral_norm(W).upper <= best * (1 + 1e-5)


@pytest.mark.parametrize(
    ("dtype", "exponent"),
    [(torch.float32, e) for e in (-148, -100, 0, 127)] + [(torch.float64, e) for e in (-1073, -700, 0, 1023)],
)
def test_at_the_ends_of_the_range(dtype, exponent):
    W = (W_STATE * 2.0**exponent).to(dtype)
    square = Fraction(4, 3) * Fraction(4) ** exponent
    bracket = tb.bounds.spectral_norm(W)
    assert bracket.upper.dtype == dtype
    assert Fraction(bracket.lower.item()) ** 2 <= square <= Fraction(bracket.upper.item()) ** 2
    assert bracket.lower <= tb.spectral_norm(W) <= bracket.upper


def test_a_batch_is_its_tensors_one_by_one():
    W = randn(2, 3, 4, 2, 3) * torch.tensor([1e-30, 0, 1e30]).double().view(3, 1, 1, 1)
    alone = torch.stack([tb.spectral_norm(one) for one in W.flatten(0, 1)]).view(2, 3)
    bracket = tb.bounds.spectral_norm(W.numpy())
    for found in (tb.spectral_norm(W), bracket.lower, bracket.upper):
        torch.testing.assert_close(found, alone, rtol=2e-6, atol=0)
    assert "6 closed" in repr(bracket)
    assert tb.spectral_norm(W[:0]).shape == tb.bounds.spectral_norm(W[:0]).upper.shape == (0, 3)


def test_with_no_time_the_bound_is_that_of_the_best_axis():
    W = randn(10, 9, 11)
    uppers = [tb.certify(tb.FactoredForm(W.movedim(axis, 0)), time_limit=0, which="largest").upper for axis in range(3)]
    uppers = torch.stack(uppers).sqrt()
    bracket = tb.bounds.spectral_norm(W, time_limit=0)
    assert not bracket.closed
    assert bracket.axis == uppers.argmin()
    close(bracket.upper, uppers.min())
    assert bracket.lower <= tb.spectral_norm(W) <= bracket.upper


def test_derivatives():
    W = randn(2, 2, 4, 3).requires_grad_()
    assert torch.autograd.gradcheck(tb.spectral_norm, W)
    assert torch.autograd.gradgradcheck(tb.spectral_norm, W)
    close(torch.func.vmap(torch.func.grad(tb.spectral_norm))(W), torch.autograd.grad(tb.spectral_norm(W).sum(), W)[0])
    assert not torch.autograd.grad(tb.spectral_norm(0 * W).sum(), W)[0].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_one_graph():
    compiled = torch.compile(tb.spectral_norm, fullgraph=True, backend="aot_eager")
    for shape in ((3, 5, 4), (6, 2, 4)):
        W = randn(*shape).requires_grad_()
        close(*(torch.autograd.grad(norm(W), W)[0] for norm in (compiled, tb.spectral_norm)))
    with pytest.raises(ValueError, match="NaN"):
        compiled(W * torch.nan)


@pytest.mark.parametrize("function", [tb.spectral_norm, tb.bounds.spectral_norm])
def test_bad_input(function):
    with pytest.raises(ValueError, match=r"\(..., k, m, n\)"):
        function(randn(3, 3))
    with pytest.raises(ValueError, match="W holds NaN or infinity at batch index 1"):
        function(randn(2, 3, 3, 3) / torch.tensor([1, 0]).view(2, 1, 1, 1))
    with pytest.raises(TypeError, match="complex"):
        function(1j * randn(2, 2, 2))
