import torch

import torchbiq as tb
from tests.support import close, randn
from torchbiq.applications import graphs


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
