"""A closure that an optimizer cannot serve is refused."""

import pytest

from tests.optim.support import on
from tests.support import unit
from torchbiq.manifolds import Sphere
from torchbiq.optim import PAM, RiemannianCG, RiemannianLBFGS, RiemannianTrustRegions


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions, PAM])
def test_a_loss_without_the_parameters_is_refused(kind):
    x, other = on(Sphere(), unit(3)), on(None, unit(3))

    def with_backward():
        (loss := other.square().sum()).backward()
        return loss

    for closure in (other.sum, with_backward):
        with pytest.raises(ValueError, match="does not depend"):
            kind([x]).step(closure)
