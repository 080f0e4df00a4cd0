import pytest
import torch

from tests.support import close, randn
from torchbiq.applications import curvature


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
