"""An overflow in mixed precision gives NaN, in its own problem alone, and leaves nothing behind."""

import contextlib

import pytest
import torch

import torchbiq as tb
from tests.support import randn

SAMPLES = (3, 20, 4, 4)
DENSE = (3, 4, 2, 4, 2)


def counts(X):
    return X[..., 0, 0].abs()


def constant_samples():
    return randn(*SAMPLES, seed=1).float()


#: name: (the value of each of three problems, the shape of its input)
CALLS = {
    "dense": (lambda A: tb.m_eig(A).value, DENSE),
    "small": (lambda A: tb.m_eig(A, "largest").value, (3, 3, 3, 3, 3)),
    "vector": (lambda A: tb.m_eig(A).y[:, 0], DENSE),
    "symmetric": (lambda T: tb.z_eig(T + T.mT, order=2).value, (3, 4, 4)),
    "norm": (tb.spectral_norm, (3, 2, 3, 4)),
    "layer": (lambda A: tb.nn.MEigenvalue()(A), DENSE),
    "penalty": (lambda X: tb.nn.DefinitenessPenalty(5.0, "none")(tb.covariance(X)), SAMPLES),
    "weights": (lambda X: tb.m_eig(tb.covariance(constant_samples(), weights=counts(X))).value, SAMPLES),
    "shrinkage": (lambda X: tb.m_eig(tb.covariance(X, shrinkage="auto")).value, SAMPLES),
    "factors": (lambda X: tb.m_eig(tb.FactoredForm(X), "largest").value, SAMPLES),
    "factors' weights": (lambda X: tb.m_eig(tb.FactoredForm(constant_samples(), counts(X))).value, SAMPLES),
    "difference": (lambda X: tb.m_eig(tb.covariance(constant_samples()) - 2 * tb.covariance(X)).value, SAMPLES),
    "dense sum": (lambda A: tb.m_eig(tb.covariance(constant_samples()[..., :2]) - A).value, DENSE),
    "quotient": (lambda X: tb.m_eig(tb.covariance(X) / tb.covariance(X).scale).value, SAMPLES),
    "numerator": (lambda X: tb.m_eig(tb.covariance(X), B=tb.covariance(constant_samples())).value, SAMPLES),
    "denominator": (lambda X: tb.m_eig(tb.covariance(constant_samples()), B=tb.covariance(X)).value, SAMPLES),
}
MODES = {
    "float16": (torch.float16, contextlib.nullcontext),
    "autocast": (torch.float32, lambda: torch.autocast("cpu", torch.bfloat16)),
}


def overflowed(data, number=torch.inf):
    """A copy with one bad entry in its second problem."""
    data = data.clone()
    data[1].view(-1)[0] = number
    return data


def with_gradient(call, data, context):
    data = data.clone().requires_grad_()
    with context():
        value = call(data)
    return value.detach(), torch.autograd.grad(value.sum(), data)[0]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", CALLS)
def test_an_overflow_gives_nan_in_its_own_problem(name, mode):
    call, shape = CALLS[name]
    dtype, context = MODES[mode]
    data = randn(*shape).to(dtype)
    expected = with_gradient(call, data, context)
    value, gradient = with_gradient(call, overflowed(data), context)
    assert value[1].isnan()
    assert gradient[1].isnan().any()
    torch.testing.assert_close((value[::2], gradient[::2]), (expected[0][::2], expected[1][::2]), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("name", CALLS)
def test_other_input_still_raises(name, dtype):
    call, shape = CALLS[name]
    with pytest.raises(ValueError, match="NaN or infinity"):
        call(overflowed(randn(*shape).to(dtype), torch.nan))


def test_the_status_says_so():
    pair = tb.m_eig(overflowed(randn(*DENSE).half()), starts=3, all_starts=True)
    assert pair.status.tolist() == [tb.Status.CONVERGED, tb.Status.NON_FINITE, tb.Status.CONVERGED]
    assert pair.converged.tolist() == [True, False, True]
    assert pair.starts.x.isnan().all(-1).tolist() == [[False] * 3, [True] * 3, [False] * 3]


@pytest.mark.parametrize("prove", [tb.certify, tb.bounds.unfolding, tb.classify])
@pytest.mark.parametrize("added", [0, tb.identity(3, 3, dtype=torch.float32)], ids=["factored", "dense"])
def test_nothing_is_proved_about_a_stand_in(prove, added):
    form = tb.covariance(overflowed(randn(3, 20, 3, 3).half())) + added
    with pytest.raises(ValueError, match="NaN or infinity at batch index 1"):
        prove(form)
    with torch.autocast("cpu"), pytest.raises(ValueError, match="NaN or infinity"):
        prove(form.to_dense())


def test_the_other_problems_can_still_be_proved():
    samples = randn(3, 20, 3, 3).half()
    certificate = tb.certify(tb.covariance(overflowed(samples))[::2])
    assert tb.verify(tb.covariance(samples[::2]), certificate, exact=True).all()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("window", [None, 30])
def test_an_overflow_leaves_no_trace_in_the_layers(window, mode):
    dtype, context = MODES[mode]
    stream = tb.nn.StreamingCovariance(4, 4, window=window)
    model = torch.nn.Sequential(stream, tb.nn.DefinitenessPenalty(5.0))
    samples = randn(20, 4, 4).to(dtype)
    for _ in range(2):  # with no state, and with one
        before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
        loss, gradient = with_gradient(model, overflowed(samples), context)
        with context():
            stream.update(overflowed(samples))
        assert loss.isnan()
        assert gradient.isnan().all()
        torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
        assert with_gradient(model, samples, context)[1].isfinite().all()
    with pytest.raises(ValueError, match="NaN or infinity"):
        stream.update(overflowed(samples).float())


def test_a_scaler_skips_the_step_and_training_goes_on():
    torch.manual_seed(0)
    layer = torch.nn.Linear(10, 16)
    penalty = tb.nn.DefinitenessPenalty(0.5)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0)
    moved = []
    for size in (1, 1e6, 1):
        before = layer.weight.detach().clone()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = penalty(tb.covariance(layer(size * torch.randn(64, 10)).view(-1, 4, 4)))
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        moved.append(not torch.equal(layer.weight, before))
    assert moved == [True, False, True]
    assert scaler.get_scale() == 2
