import copy

import pytest
import torch

import torchbiq as tb
from tests.support import randn

MODULES = {
    "eigenvalue": (tb.nn.MEigenvalue, (2, 4, 5, 4, 5)),
    "small eigenvalue": (tb.nn.MEigenvalue, (3, 3, 3, 3)),
    "penalty": (lambda: tb.nn.DefinitenessPenalty(0.5), (4, 4, 4, 4)),
    "moments": (lambda: tb.nn.StreamingCovariance(2, 3), (5, 2, 3)),
    "window": (lambda: tb.nn.StreamingCovariance(2, 3, window=8), (5, 2, 3)),
}


def outputs(module, shape, steps, dtype=torch.float64):
    results = [module((randn(*shape) + 0.2 * randn(*shape, seed=step)).to(dtype)) for step in steps]
    return [result if isinstance(result, torch.Tensor) else result.to_dense() for result in results]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MODULES)
def test_a_state_of_tensors_resumes_a_run_exactly(name, dtype):
    make, shape = MODULES[name]
    unbroken = make()
    outputs(unbroken, shape, range(3), dtype)
    state = unbroken.state_dict()
    assert all(isinstance(tensor, torch.Tensor) and tensor.is_contiguous() for tensor in state.values())

    resumed = make()
    resumed.load_state_dict(state)
    later = [outputs(module, shape, range(3, 6), dtype) for module in (unbroken, resumed)]
    assert all(map(torch.equal, *later))
    assert all(map(torch.equal, unbroken.state_dict().values(), resumed.state_dict().values()))


@pytest.mark.parametrize("name", MODULES)
def test_a_checkpoint_from_before_the_module_loads_strictly(name):
    make, shape = MODULES[name]
    before = torch.nn.ModuleDict({"layer": torch.nn.Linear(2, 2)}).state_dict()
    model = torch.nn.ModuleDict({"layer": torch.nn.Linear(2, 2), "added": make()})
    model.load_state_dict(before)
    assert torch.equal(model["layer"].weight, before["layer.weight"])
    assert list(before) == ["layer.weight", "layer.bias"]
    assert torch.equal(*(outputs(module, shape, [0])[0] for module in (model["added"], make())))


def test_a_checkpoint_with_no_answer_makes_the_module_forget_its_own():
    module = tb.nn.MEigenvalue()
    for state in ({}, module.state_dict()):
        module(randn(4, 4, 4, 4))
        module.load_state_dict(state)
        assert (module.x, module.rivals, module.calls) == (None, None, 0)


@pytest.mark.parametrize("window", [None, 8])
def test_a_stream_refuses_a_checkpoint_that_would_lose_samples(window):
    stream = tb.nn.StreamingCovariance(2, 3, window=window).update(randn(5, 2, 3))
    with pytest.raises(RuntimeError, match="Missing key"):
        stream.load_state_dict({})
    with pytest.raises(RuntimeError, match="Missing key"):
        tb.nn.StreamingCovariance(2, 3, window=window).load_state_dict({"count": stream.count})


@pytest.mark.parametrize("name", MODULES)
def test_a_module_built_on_the_meta_device_starts_empty(name):
    make, shape = MODULES[name]
    with torch.device("meta"):
        module = make()
    torch.use_deterministic_algorithms(True)  # which fills new memory with NaN
    try:
        module = copy.deepcopy(module).to_empty(device="cpu")
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(*(outputs(each, shape, [0])[0] for each in (module, make())))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda state: state.half(), "cast from int64"),
        (lambda state: state[:-1], "damaged"),
        (lambda state: state[:3], "damaged"),
        (lambda state: state + 1, "format 3"),
        (lambda state: {"format": 7}, "format 7"),
    ],
)
def test_a_spoilt_state_is_refused(spoil, cause):
    module = tb.nn.MEigenvalue()
    module(randn(4, 4, 4, 4))
    with pytest.raises(ValueError, match=cause):
        module.set_extra_state(spoil(module.get_extra_state()))
