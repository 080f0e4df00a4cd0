"""A closure that an optimizer cannot serve is refused."""

import pytest
import torch

from tests.optim.support import on
from tests.support import close, unit
from torchbiq.manifolds import Sphere
from torchbiq.optim import PAM, RiemannianCG, RiemannianLBFGS


@pytest.mark.parametrize("proximal", [0.0, 100.0])
def test_pam_refuses_a_loss_that_is_not_multilinear(proximal):
    x, y = on(Sphere(), unit(5)), on(Sphere(), unit(5, seed=1))
    for params, loss in (([x], lambda: x @ (torch.arange(1, 6) * x)), ([x, y], lambda: x @ y + y[0] ** 2)):
        with pytest.raises(ValueError, match=f"linear in each sphere.*sphere {len(params) - 1}"):
            PAM(params, proximal).step(loss)
        close(x, unit(5), 0)


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, PAM])
def test_a_loss_without_the_parameters_is_refused(kind):
    x, other = on(Sphere(), unit(3)), on(None, unit(3))

    def with_backward():
        (loss := other.square().sum()).backward()
        return loss

    for closure in (other.sum, with_backward):
        with pytest.raises(ValueError, match="does not depend"):
            kind([x]).step(closure)
