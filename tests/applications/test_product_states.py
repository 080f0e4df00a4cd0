"""Product states of three and more parties, against the known geometric measures of entanglement."""

import functools

import pytest
import torch

from tests.support import close, randn
from torchbiq.applications import quantum
from torchbiq.eigen.product_states import ProductKernel


def projector(parties, places):
    state = torch.zeros(2**parties, dtype=torch.float64).index_fill(0, torch.tensor(places), 1)
    return state.outer(state) / len(places)


def hermitian(*shape, seed=0):
    matrix = randn(*shape, shape[-1], seed=seed, dtype=torch.complex128)
    return matrix + matrix.mH


def expectation(H, states):
    state = functools.reduce(torch.kron, states)
    return (state.conj() @ H.to(state) @ state).real


@pytest.mark.parametrize("parties", [3, 4, 6])
def test_w_and_ghz_states(parties):
    H = torch.stack([projector(parties, [2**k for k in range(parties)]), projector(parties, [0, 2**parties - 1])])
    found = quantum.product_extreme(H, (2,) * parties, "largest")
    close(found.value, [(1 - 1 / parties) ** (parties - 1), 0.5])  # Wei and Goldbart (2003); 4/9 for three
    assert found.converged.all()
    close(expectation(H[0], [state[0] for state in found.states]), found.value[0])


def test_a_planted_complex_minimum_of_unequal_parties():
    local = [hermitian(size, seed=size) for size in (2, 3, 1, 4)]
    H = 1e-7 * functools.reduce(torch.kron, [(h @ h + torch.eye(len(h))).contiguous() for h in local])
    found = quantum.product_extreme(H, (2, 3, 1, 4))
    close(found.value / torch.linalg.eigvalsh(H)[0], 1)
    assert [state.shape for state in found.states] == [(2,), (3,), (1,), (4,)]
    assert quantum.product_extreme(H.cfloat(), [2, 3, 1, 4]).value.dtype == torch.float32


def test_fewer_parties_agree():
    H = hermitian(3, 6)
    close(quantum.product_extreme(H, (2, 1, 3)).value, quantum.product_extreme(H, (2, 3)).value)
    close(quantum.product_extreme(H, (6,)).value, torch.linalg.eigvalsh(H)[:, 0])
    assert quantum.product_extreme(H[:0], (2, 1, 3)).others[0].shape == (0, 3)
    with pytest.raises(ValueError, match="two parties"):
        quantum.block_positivity(H, (2, 1, 3))


def test_the_hessian_is_the_gradients_derivative():
    kernel, point = ProductKernel(torch.view_as_real(hermitian(1, 12)), (2, 3, 2)), randn(1, 1, 14)
    close(kernel.hessian(point).squeeze(), torch.autograd.functional.jacobian(kernel.gradient, point).squeeze())


def test_gradients():
    H, change = hermitian(8), hermitian(8, seed=1)

    def outputs(t):
        found = quantum.product_extreme(H + t * change, (2, 2, 2))
        return found.value, found.others[0]

    assert torch.autograd.gradcheck(outputs, torch.zeros((), dtype=torch.float64, requires_grad=True))
