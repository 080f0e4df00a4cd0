"""A training step through a covariance is one graph, with the eager call's values, gradients and proofs."""

import pytest
import torch

import torchbiq as tb
from tests.support import close, randn, unit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")]

#: name: the covariance of samples `(2, T, m, n)`, in which the weights and the shrinkage have gradients too
COVARIANCES = {
    "plain": lambda X: tb.covariance(X, 1),
    "weights": lambda X: tb.covariance(X, weights=X[..., 0, 0].exp()),
    "counts": lambda X: tb.covariance(X, 1, weights=torch.arange(X.shape[1]) % 3),
    "shrinkage": lambda X: tb.covariance(X, shrinkage=0.1),
    "both": lambda X: tb.covariance(X, weights=X[0, :, 0, 0].exp(), shrinkage=X[:, 0, 0, 1].sigmoid()),
    "auto": lambda X: tb.covariance(X * torch.arange(1, X.shape[-1] + 1), shrinkage="auto"),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def one_graph(function, backend="aot_eager"):
    return torch.compile(function, fullgraph=True, backend=backend)


def with_gradient(step, X):
    X = X.clone().requires_grad_()
    value = step(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", COVARIANCES)
def test_the_pair_of_a_covariance(name, dtype):
    def step(X):
        pair = tb.m_eig(COVARIANCES[name](X))
        return pair.value + pair.x[:, 0] * pair.y[:, 1]

    X = randn(2, 30, 3, 4).to(dtype)
    torch.testing.assert_close(with_gradient(one_graph(step), X), with_gradient(step, X))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", COVARIANCES)
def test_a_covariance_that_leaves_the_graph_is_proved_about_its_samples(name, dtype):
    X = (randn(2, 12, 2, 3) + 3).to(dtype)
    compiled = one_graph(COVARIANCES[name])(X)
    eager = COVARIANCES[name](X)
    assert torch.equal(compiled.precise().to_dense(), eager.precise().to_dense())
    assert tb.verify(eager, tb.certify(compiled), exact=True).all()
    assert tb.verify(compiled, tb.certify(eager), exact=True).all()


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.parametrize("dense", [False, True])
def test_a_compiled_penalty_keeps_its_warm_start_without_compiling_again(dense, backend):
    def stepper(penalty):
        return lambda X: penalty(X[:, :20].view(2, 4, 5, 4, 5) if dense else tb.covariance(X, shrinkage=0.1))

    layers = [tb.nn.DefinitenessPenalty(2.0) for _ in range(2)]
    compiled = one_graph(stepper(layers[0]), backend)
    for call in range(6):
        X = (randn(2, 40, 4, 5) + 0.05 * randn(2, 40, 4, 5, seed=call + 1)).float()
        with torch.compiler.set_stance("default" if call < 2 else "fail_on_recompile"):
            found = with_gradient(compiled, X)
        torch.testing.assert_close(found, with_gradient(stepper(layers[1]), X))
    assert layers[0].smallest.calls == 6
    torch.testing.assert_close(layers[0].smallest.rivals, layers[1].smallest.rivals)


def test_one_graph_serves_any_number_of_samples_and_any_shrinkage():
    def step(X, shrinkage):
        return tb.m_eig(tb.covariance(X, 1)).value + tb.m_eig(tb.covariance(X, shrinkage=shrinkage)).value

    compiled = one_graph(step)
    for call, count in enumerate([20, 21, 25, 31]):
        X = randn(count, 3, 4).float()
        with torch.compiler.set_stance("default" if call < 2 else "fail_on_recompile"):
            close(compiled(X, 1 / count), step(X, 1 / count), 1e-6)


def test_a_large_covariance_is_not_made_dense():
    def step(X):
        return tb.m_eig(tb.covariance(X, shrinkage=0.1), "largest").value

    X = randn(6, 500, 600).float()  # its dense tensor would take 360 GB
    torch.testing.assert_close(with_gradient(one_graph(step), X), with_gradient(step, X))


def test_options_and_forms_from_outside_the_graph():
    form = tb.FactoredForm(randn(9, 3, 4).float(), randn(9, seed=1), shift=0.1)
    for options in ({"starts": (unit(5, 3), unit(5, 4)), "max_iter": 2}, {"method": "cg", "starts": 3, "seed": 4}):
        torch.testing.assert_close(vars(one_graph(tb.m_eig)(form, **options)), vars(tb.m_eig(form, **options)))


def test_bad_input_raises_when_the_graph_runs():
    step = one_graph(lambda X, weights: tb.m_eig(tb.covariance(X, weights=weights)).value)
    with pytest.raises(ValueError, match="NaN or infinity"):
        step(randn(9, 2, 2) * torch.nan, torch.ones(9))
    with pytest.raises(ValueError, match="cannot be negative"):
        step(randn(9, 2, 2), -torch.ones(9))


@pytest.mark.parametrize("size", [3, 4])
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_an_overflow_in_a_graph_gives_nan_and_leaves_the_warm_start(backend, size):
    penalty = tb.nn.DefinitenessPenalty(2.0)
    step = one_graph(lambda X: penalty(tb.covariance(X)), backend)
    X = randn(2, 30, size, size).half()
    overflowed = X.clone()
    overflowed[1, 0] = torch.inf
    answers = []
    for samples in (overflowed, X, overflowed, X):
        loss, gradient = with_gradient(step, samples)
        assert loss.isnan() == gradient.isnan().any() == (samples is overflowed)
        answers.append(penalty.smallest.x)
    assert torch.equal(answers[1], answers[2])
    assert penalty.smallest.calls == 2
    close(loss, 2 - tb.m_eig(tb.covariance(X)).value.mean(), 1e-6)


def test_second_derivatives_of_a_graph_that_is_run_eagerly():
    step = one_graph(lambda X: tb.m_eig(tb.covariance(X)).value, "eager")
    assert torch.autograd.gradgradcheck(step, randn(8, 2, 2).requires_grad_())


def test_export():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.penalty = tb.nn.DefinitenessPenalty(2.0)

        def forward(self, X):
            return self.penalty(tb.covariance(X, shrinkage=0.1))

    exported = torch.export.export(Model(), (randn(30, 3, 4),)).module()
    X = randn(30, 3, 4, seed=1)
    torch.testing.assert_close(with_gradient(exported, X), with_gradient(Model(), X))
