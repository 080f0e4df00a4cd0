"""What an iteration asks of a device."""

import pytest
import torch

from experiments.benchmarks.devices import per_iteration
from experiments.emulated_gpu.pretend_device import pretend_device
from tests.optim.test_every_manifold import Fit
from tests.support import close
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import RiemannianCG, RiemannianLBFGS

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")


@pytest.mark.parametrize("batch", [(), (20,)])
@pytest.mark.parametrize("manifold", [geoopt.Sphere(), Sphere(), geoopt.EuclideanStiefel()])
def test_lbfgs_launches_few_operations_and_seldom_waits(manifold, batch):
    launches, waits = per_iteration(RiemannianLBFGS, manifold, batch)
    assert launches <= 110
    assert waits <= 0.5


@pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])
@pytest.mark.parametrize("name", ["CanonicalStiefel", "SymmetricPositiveDefinite", "our SphereProduct"])
def test_a_device_takes_the_steps_that_the_cpu_does_and_spares_a_bad_row(kind, name):
    ends = []
    with pretend_device() as device:
        for place in ("cpu", device):
            fit = Fit(name, "batch")
            fit.x.data[1] = torch.nan
            fit.x = torch.nn.Parameter(fit.x.data.to(place))
            fit.x.manifold = fit.manifold
            fit.target = fit.target.to(place)
            kind([fit.x], max_iter=6).step(fit)
            ends.append(fit.x.detach().cpu()[::2])
    close(*ends)
