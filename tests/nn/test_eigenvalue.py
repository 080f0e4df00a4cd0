import io

import pytest
import torch

import torchbiq as tb
from tests.support import close, randn


@pytest.mark.usefixtures("each_backend")
def test_the_warm_module_tracks_a_drifting_tensor_and_a_jump():
    module, A = tb.nn.MEigenvalue(), randn(2, 4, 6, 4, 6)
    for step in range(6):
        A = (A + 0.01 * randn(*A.shape, seed=step) if step < 5 else randn(*A.shape, seed=9)).detach().requires_grad_()
        warm, cold = module(A), tb.m_eig(A).value
        close(warm, cold)
        close(*(torch.autograd.grad(v.sum(), A)[0] for v in (warm, cold)), 1e-7)
    module.fresh = 0
    assert module.eigenpair(A).iterations.max() <= 3
    assert module(randn(5, 4, 2, 4, 2)).shape == (5,)


def test_module_state_survives_saving_and_inference():
    A, module, restored, file = (
        randn(4, 4, 4, 4),
        tb.nn.MEigenvalue("largest"),
        tb.nn.MEigenvalue("largest"),
        io.BytesIO(),
    )
    with torch.inference_mode():
        module(A)
    torch.save(module.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(restored.x, module.x)
    assert torch.equal(restored(A + 0.01), module((A + 0.01).requires_grad_()))
    restored.eval()(A)
    assert restored.calls == 2


def test_the_penalty_trains_tensors_to_their_margin():
    A, penalty = randn(3, 3, 2, 3, 2).requires_grad_(), tb.nn.DefinitenessPenalty(margin=0.2)
    close(penalty(A), (0.2 - tb.m_eig(A).value).mean())
    optimizer = torch.optim.SGD([A], lr=1.0)
    for _ in range(80):
        optimizer.zero_grad()
        penalty(A).backward()
        optimizer.step()
    assert (tb.certify(A).lower > 0.199).all()
    assert penalty(A[:0]) == 0


def test_a_module_that_raises_its_own_value_keeps_up_with_a_cold_search():
    A, module, behind = randn(6, 6, 6, 6).requires_grad_(), tb.nn.MEigenvalue(), 0
    optimizer = torch.optim.Adam([A], lr=0.02)
    for _ in range(100):
        optimizer.zero_grad()
        warm = module(A)
        behind += bool(warm > tb.m_eig(A.detach()).value + 1e-8)
        (-warm).backward()
        optimizer.step()
    assert behind <= 2


@pytest.mark.parametrize("shape", [(0, 4, 4, 4, 4), (2, 1, 5, 1, 5), (2, 2, 4, 2, 4, 2)])
def test_the_warm_module_takes_any_batch(shape):
    module, A = tb.nn.MEigenvalue("largest", fresh=1), randn(*shape).float()
    for _ in range(2):
        close(module(A), tb.m_eig(A, "largest").value, 1e-6)
