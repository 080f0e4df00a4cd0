"""Manifolds and optimizers that are written outside the package."""

import copy
from dataclasses import dataclass

import pytest
import torch

from tests.optim.support import on, solve
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import RiemannianCG, RiemannianLBFGS
from torchbiq.optim.array_ops import add_, dot, where
from torchbiq.optim.base import BatchedOptimizer
from torchbiq.optim.line_search import LineSearch, covector

pytestmark = pytest.mark.filterwarnings("ignore:.*jit")
either = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG])


@dataclass
class Momentum(LineSearch):
    """The manual's recipe, with a state vector of its own."""

    def begin(self, objective, state):
        return {"direction": -state["gradient"], "length": self.first_multiple(state), "mean": state["gradient"]}

    def update_direction(self, state, trial, step):
        carried = self.space.transport(state["point"], step.vector, trial["point"], state["mean"])
        mean = add_(trial["gradient"], 0.5, carried)
        mean = where(dot(covector(trial), mean) > 0, mean, trial["gradient"])
        return {"direction": -mean, "length": self.capped(1.2 * state["length"], mean), "mean": mean}


class MomentumOnArrays(Momentum):
    takes_arrays = True


class RiemannianMomentum(BatchedOptimizer):
    def __init__(self, params, core=Momentum, max_iter=20, tol=None):
        super().__init__(params, {"max_iter": max_iter, "tol": tol})
        self.core = core

    def _solver(self, space, objective, options):
        return self.core(space)


@pytest.mark.parametrize("core", [Momentum, MomentumOnArrays])
@pytest.mark.parametrize("batch", [(), (300,)])
@pytest.mark.parametrize("manifold", [None, Sphere(), geoopt.PoincareBall().double()])
def test_an_optimizer_written_by_the_recipe(core, batch, manifold):
    start, target = unit(2, *batch, 6) / (1 if isinstance(manifold, Sphere) else 2)
    x = on(manifold, (start + 2 * target) / 3)

    def closure():
        return (torch.arange(6, 12) * (x - target) ** 2).sum(-1)

    first = RiemannianMomentum([x], core, max_iter=3)
    first.step(closure)
    assert first.state[x]["mean"].shape[-1] == 6
    resumed = RiemannianMomentum([x], core)
    resumed.load_state_dict(first.state_dict())
    resumed.param_groups[0]["max_iter"] = 500
    resumed.step(closure)
    assert resumed.converged.all()
    close(x, target, 1e-8)


def doubled(base):
    """A subclass whose points are twice those of its base."""

    class Doubled(base):
        def _check_point_on_manifold(self, x, **tolerances):
            return self.plain._check_point_on_manifold(x / 2, **tolerances)

        def projx(self, x):
            return 2 * self.plain.projx(x / 2)

        def proju(self, x, u):
            return self.plain.proju(x / 2, u)

        def egrad2rgrad(self, x, u):
            return self.plain.egrad2rgrad(x / 2, u)

        def inner(self, x, u, v=None, *, keepdim=False):
            return self.plain.inner(x / 2, u, v, keepdim=keepdim)

        def retr(self, x, u):
            return 2 * self.plain.retr(x / 2, u / 2)

        def transp(self, x, y, v):
            return self.plain.transp(x / 2, y / 2, v)

    return Doubled


@either
@pytest.mark.parametrize(
    ("base", "arguments", "plain", "shape"),
    [
        (geoopt.Sphere, (), None, (4,)),
        (Sphere, (), None, (4,)),
        (geoopt.EuclideanStiefel, (), None, (4, 2)),
        (geoopt.ProductManifold, ((geoopt.Sphere(), 2), (geoopt.Sphere(), 3)), None, (5,)),
        (geoopt.Euclidean, (1,), geoopt.Sphere(), (4,)),
    ],
)
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_subclass_moves_by_its_own_methods(kind, base, arguments, plain, shape, batch):
    manifold = doubled(base)(*arguments)
    manifold.plain = plain or base(*copy.deepcopy(arguments))
    target = randn(*batch, *shape)
    x = on(manifold, manifold.projx(randn(*batch, *shape, seed=1)))
    solve(kind, [x], lambda: (x - target).square().flatten(len(batch)).sum(-1))
    close(x, manifold.projx(target), 1e-7)
