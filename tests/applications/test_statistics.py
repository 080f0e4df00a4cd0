import math

import torch

from tests.support import close, orthogonal
from torchbiq.applications import statistics


def test_separable_directions_of_a_kronecker_covariance():
    P, Q = orthogonal(3), orthogonal(2)
    white = torch.cat([torch.eye(6), -torch.eye(6)]).double().view(12, 3, 2) * math.sqrt(6)
    found = statistics.separable_directions(P * torch.tensor([1, 2, 3]) @ white @ (Q * torch.tensor([0.5, 2])).T + 1e6)
    close([found.least.value, found.greatest.value], [0.25, 36], 1e-7)
    close([(found.least.x @ P[:, 0]).abs(), (found.greatest.y @ Q[:, 1]).abs()], 1)
