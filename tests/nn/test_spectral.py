import copy
import pickle

import pytest
import torch
from torch.nn.utils import parametrize

import torchbiq as tb
from tests.device_guard import DeviceCounter
from tests.support import close, randn

INPUTS = (randn(64, 5).float(), randn(64, 6, seed=1).float())


def bilinear(seed=0):
    torch.manual_seed(seed)
    return torch.nn.Bilinear(5, 6, 7)


def original(layer):
    return layer.parametrizations.weight.original


def buffers(layer):
    return [buffer.clone() for buffer in layer.buffers()]


def train(model, steps):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(*INPUTS) - INPUTS[0][:, :1]).square().mean().backward()
        optimizer.step()


def test_the_weight_and_its_gradient_are_those_of_a_division_by_the_norm():
    layer = bilinear().double()
    weight = layer.weight
    assert tb.nn.spectral_norm(layer) is layer
    assert original(layer) is weight
    for _ in range(200):
        found = layer.weight
    expected = weight / tb.spectral_norm(weight)
    close(found, expected)
    close(*(torch.autograd.grad(each.sin().sum(), weight)[0] for each in (found, expected)), 1e-6)


def test_many_starts_withstand_a_loss_that_only_pushes_against_the_norm():
    def true_norm(starts):
        torch.manual_seed(0)
        layer = tb.nn.spectral_norm(torch.nn.Bilinear(12, 12, 12, bias=False), starts=starts)
        optimizer = torch.optim.Adam(layer.parameters(), lr=0.01)
        for _ in range(300):
            optimizer.zero_grad()
            (-layer.weight.norm()).backward()
            optimizer.step()
        return tb.spectral_norm(layer.eval().weight)

    assert 1 - 1e-6 <= true_norm(starts=32) < 1.03 < true_norm(starts=1)


def test_eval_mode_changes_no_buffer_and_training_mode_does():
    layer = tb.nn.spectral_norm(bilinear())
    trained = layer(*INPUTS)
    before = buffers(layer)
    layer.eval()
    assert torch.equal(layer(*INPUTS), layer(*INPUTS))
    torch.testing.assert_close(layer(*INPUTS), trained)
    assert all(map(torch.equal, buffers(layer), before))
    layer.train()(*INPUTS)
    assert not all(map(torch.equal, buffers(layer), before))


def test_a_resumed_run_equals_an_unbroken_one():
    unbroken = tb.nn.spectral_norm(bilinear())
    train(unbroken, 7)
    resumed = tb.nn.spectral_norm(bilinear(seed=1))
    resumed.load_state_dict(unbroken.state_dict())
    copied = copy.deepcopy(unbroken)
    for layer in (unbroken, resumed, copied):
        train(layer, 15)
        torch.testing.assert_close(layer.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_of_the_plain_layer_loads_strictly():
    plain = torch.nn.Sequential(bilinear(seed=1))
    model = torch.nn.Sequential(tb.nn.spectral_norm(bilinear())).eval()
    model.load_state_dict(plain.state_dict())
    close(model[0].weight, plain[0].weight / tb.spectral_norm(plain[0].weight), 1e-5)


@pytest.mark.parametrize("leave", [True, False])
def test_removal(leave):
    layer = tb.nn.spectral_norm(bilinear()).eval()
    expected = (layer.weight if leave else original(layer)).detach().clone()
    parametrize.remove_parametrizations(layer, "weight", leave_parametrized=leave)
    assert torch.equal(pickle.loads(pickle.dumps(layer)).weight, expected)
    layer.load_state_dict(bilinear().state_dict())


def test_a_weight_that_is_assigned_is_normalised_at_once():
    layer = tb.nn.spectral_norm(bilinear()).eval()
    layer.weight = 100 * randn(7, 5, 6).float()
    close(tb.spectral_norm(layer.weight), 1, 1e-5)


def test_it_leaves_the_global_generator_alone():
    layer = bilinear()
    before = torch.get_rng_state()
    train(tb.nn.spectral_norm(layer), 12)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("spoilt", [0.0, torch.inf, torch.nan])
def test_a_zero_or_overflowed_weight_spoils_no_start(spoilt):
    layer = tb.nn.spectral_norm(bilinear())
    weight = original(layer).detach().clone()
    original(layer).data.fill_(spoilt)
    for _ in range(12):
        found = layer.weight
    assert found.isnan().all() if spoilt else not found.any()
    original(layer).data.copy_(weight)
    close(tb.spectral_norm(layer.weight), 1, 1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    layer = tb.nn.spectral_norm(bilinear()).eval()
    with torch.autocast("cpu", dtype):
        under_autocast = layer.weight
    assert torch.equal(under_autocast, layer.weight)
    weight = layer.to(dtype).train().weight
    assert weight.dtype == dtype
    close(tb.spectral_norm(weight), 1, 5e-3)


def test_each_step_has_the_same_operations_and_reads_nothing_back():
    layer = tb.nn.spectral_norm(bilinear())
    counts = set()
    for _ in range(12):
        with DeviceCounter() as counter:
            layer.weight.sum().backward()
        layer.zero_grad()
        counts.add((counter.launches, counter.waits))
    assert [waits for _, waits in counts] == [0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_one_graph(backend):
    torch.compiler.reset()
    eager, layer = (tb.nn.spectral_norm(bilinear()) for _ in range(2))
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    train(compiled, 1)
    with torch.compiler.set_stance("fail_on_recompile"):
        train(compiled, 11)
    train(eager, 12)
    close(original(layer), original(eager), 1e-4)
    assert layer.parametrizations.weight[0].count == eager.parametrizations.weight[0].count


def test_a_layer_on_the_meta_device():
    layer = tb.nn.spectral_norm(torch.nn.Bilinear(5, 6, 7, device="meta")).to_empty(device="cpu")
    layer.load_state_dict(tb.nn.spectral_norm(bilinear()).state_dict())
    close(tb.spectral_norm(layer.weight), 1, 1e-5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="For a matrix use"):
        tb.nn.spectral_norm(torch.nn.Linear(3, 3))
    with pytest.raises(ValueError, match="no parameter or buffer named 'kernel'"):
        tb.nn.spectral_norm(bilinear(), "kernel")
    with pytest.raises(ValueError, match="starts must be at least 1"):
        tb.nn.spectral_norm(bilinear(), starts=0)
