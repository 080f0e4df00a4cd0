import math

import pytest
import torch

import torchbiq as tb
from tests.support import close, orthogonal, randn
from torchbiq.applications import curvature, graphs, quantum, statistics

SWAP = torch.eye(4, dtype=torch.float64)[[0, 2, 1, 3]]


def test_separable_directions_of_a_kronecker_covariance():
    P, Q = orthogonal(3), orthogonal(2)
    white = torch.cat([torch.eye(6), -torch.eye(6)]).double().view(12, 3, 2) * math.sqrt(6)
    found = statistics.separable_directions(P * torch.tensor([1, 2, 3]) @ white @ (Q * torch.tensor([0.5, 2])).T + 1e6)
    close([found.least.value, found.greatest.value], [0.25, 36], 1e-7)
    close([(found.least.x @ P[:, 0]).abs(), (found.greatest.y @ Q[:, 1]).abs()], 1)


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


@pytest.mark.parametrize("K", [2.0, -0.5])
def test_constant_curvature_in_skew_coordinates(K):
    g = randn(3, 3) @ randn(3, 3).T + torch.eye(3)
    R = curvature.constant_curvature(g, K)
    found = curvature.sectional_range(R, g)
    close([found.least, found.greatest], K)
    close(found.least_plane @ g @ found.least_plane.T, torch.eye(2), 1e-8)
    close(curvature.m_eigenvalues(R, g).values, sorted([0, K]))


def test_a_product_of_two_spheres():
    R = torch.zeros(4, 4, 4, 4, dtype=torch.float64)
    R[:2, :2, :2, :2] = R[2:, 2:, 2:, 2:] = curvature.constant_curvature(torch.eye(2))
    found = curvature.sectional_range(R)
    close([found.least, found.greatest], [0, 1])
    with pytest.raises(ValueError, match="positive definite"):
        curvature.sectional_range(R, torch.diag(torch.tensor([-1.0, 1, 1, 1])))


def test_the_complete_bipartite_hypergraph():
    edges = [(i, j, k, l) for i in range(3) for k in range(i) for j in range(4) for l in range(j)]
    close(tb.m_eig(graphs.adjacency(edges, (3, 4)), "largest").value, 2 * 3)
    close(tb.m_eig(graphs.laplacian(edges, (3, 4), signless=True), "largest").value, 12)
    pair = tb.m_eig(graphs.laplacian(edges, (3, 4)))
    close(pair.value, 0)
    close(pair.y, 0.5, 1e-6)


def test_matching_recovers_a_planted_permutation():
    W, order = torch.cdist(*[randn(7, 2)] * 2).fill_diagonal_(0), torch.tensor([3, 0, 6, 1, 5, 2, 4])
    found = graphs.match(graphs.matching_scores(W[order][:, order], W, 0.01))
    assert found.columns.tolist() == order.tolist()
    close(found.relaxed.norm(), 1)
