import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchbiq as tb
from tests.support import close, randn

INDICES = torch.stack(
    [torch.randint(size, (14,), generator=torch.Generator().manual_seed(k)) for k, size in enumerate((2, 3, 2, 3))]
)
CASES = {
    "dense": (lambda A: tb.m_eig(A), randn(2, 2, 3, 2, 3)),
    "largest": (lambda A: tb.m_eig(A, "largest", starts=12), randn(4, 2, 4, 2)),
    "samples": (lambda X: tb.m_eig(tb.covariance(X)), randn(7, 2, 2)),
    "few samples": (lambda X: tb.m_eig(tb.covariance(X), "largest", starts=8), randn(3, 2, 4)),
    "sparse": (lambda v: tb.m_eig(tb.SparseForm(INDICES, v, (2, 3))), randn(14)),
    "coo": (lambda v: tb.m_eig(torch.sparse_coo_tensor(INDICES, v, (2, 3, 2, 3), check_invariants=True)), randn(14)),
    "order 3": (lambda T: tb.z_eig(tb.symmetrize_tensor(T)), randn(3, 3, 3)),
    "order 4": (lambda T: tb.z_eig(tb.symmetrize_tensor(T), "largest"), randn(2, 2, 2, 2)),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_vectors_pass_gradcheck(name):
    solve, data = CASES[name]

    def outputs(tensor):
        pair = solve(tensor)
        return pair.value, pair.x, getattr(pair, "y", pair.x)

    data = data.clone().requires_grad_()
    assert gradcheck(outputs, data, fast_mode=True)
    if name != "coo":  # torch differentiates its sparse constructor only once
        assert gradgradcheck(lambda tensor: solve(tensor).value, data, fast_mode=True)


def test_vectors_are_accurate_enough_for_a_full_gradcheck():
    assert gradcheck(lambda A: tb.m_eig(A, starts=8).y, randn(2, 4, 2, 4).requires_grad_())


@pytest.mark.parametrize("A", [tb.gallery.isotropic(), tb.gallery.copper(), 0 * tb.gallery.choi()])
def test_a_repeated_minimum_gives_a_finite_supergradient(A):
    A = A.clone().requires_grad_()
    pair = tb.m_eig(A)
    (gradient,) = torch.autograd.grad(pair.value, A, retain_graph=True)
    changes = 0.1 * randn(20, 3, 3, 3, 3)
    assert (tb.m_eig(A.detach() + changes).value <= pair.value + (changes * gradient).sum((1, 2, 3, 4)) + 1e-10).all()
    assert torch.autograd.grad(pair.x.sum(), A)[0].abs().max() < 1e3


def test_a_second_derivative_of_a_vector_raises():
    A = randn(2, 2, 2, 2).requires_grad_()
    (gradient,) = torch.autograd.grad(tb.m_eig(A).x[0], A, create_graph=True)
    with pytest.raises(NotImplementedError, match="once"):
        gradient.sum().backward()


def test_what_backward_keeps_does_not_grow_with_iterations():
    def saved(max_iter):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.numel()), t)[1], lambda t: t):
            tb.m_eig(randn(4, 4, 4, 4).requires_grad_(), method="lbfgs", max_iter=max_iter)
        return sum(sizes)

    assert 0 < saved(2) == saved(200)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_under_modes(context):
    samples, T = randn(30, 4, 3).float().requires_grad_(), tb.gallery.zeng_zhou_4_2().float().requires_grad_()
    expected = tb.m_eig(tb.covariance(samples)).value
    with context():
        found, z = tb.m_eig(tb.covariance(samples)).value, tb.z_eig(T).value
    assert found.dtype == torch.float32
    close(found, expected, 1e-6)
    close(z, -1.0953517, 1e-5)


@pytest.mark.slow
def test_inside_a_compiled_model():
    def model(samples):
        return tb.m_eig(tb.covariance(samples.tanh())).value * 2 + tb.z_eig(samples[0].T @ samples[0], "largest").value

    samples = randn(20, 2, 4).requires_grad_()
    gradients = [
        torch.autograd.grad(f(samples), samples)[0] for f in (model, torch.compile(model, backend="aot_eager"))
    ]
    close(*gradients)
