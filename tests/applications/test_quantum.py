import pytest
import torch

import torchbiq as tb
from tests.support import close, randn
from torchbiq.applications import quantum

SWAP = torch.eye(4, dtype=torch.float64)[[0, 2, 1, 3]]


def test_product_states():
    close(quantum.product_extreme(SWAP, (2, 2)).value, 0)
    close(quantum.product_extreme((torch.eye(4) - SWAP / 2) / 3, (2, 2), "largest").value, 1 / 3)
    verdicts = quantum.block_positivity(
        SWAP + torch.tensor([0.01, 0, -0.01])[:, None, None] * torch.eye(4), (2, 2)
    ).verdict
    assert verdicts.tolist() == [tb.Verdict.POSITIVE_DEFINITE, tb.Verdict.BORDERLINE, tb.Verdict.NOT_PSD]


def test_complex_states_reach_what_real_ones_cannot():
    y = torch.tensor([[0, -1j], [1j, 0]], dtype=torch.complex128)
    close(tb.m_eig(torch.kron(y, y).real.reshape(2, 2, 2, 2)).value, 0)
    close(quantum.product_extreme(torch.kron(y, y), (2, 2)).value, -1)
    H = randn(6, 6, dtype=torch.complex128)
    state = quantum.product_extreme(H + H.mH, (2, 3))
    vector = torch.kron(state.a, state.b)
    close(torch.vdot(vector, (H + H.mH) @ vector).real, state.value)
    with pytest.raises(ValueError, match="Hermitian"):
        quantum.real_form(H, (2, 3))
