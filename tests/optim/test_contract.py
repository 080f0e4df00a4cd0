"""What every optimizer promises."""

import copy
import io

import pytest
import torch

from tests.device_guard import device_guard
from tests.support import close, randn, unit
from torchbiq.manifolds import Sphere, geoopt
from torchbiq.optim import PAM, EquationCG, RiemannianCG, RiemannianLBFGS, RiemannianTrustRegions, Status

pytestmark = pytest.mark.parametrize("kind", [RiemannianLBFGS, RiemannianCG, RiemannianTrustRegions, PAM, EquationCG])


class Problem:
    """Rows of top singular pairs; for EquationCG, rows of cubic equations with a planted root."""

    def __init__(self, kind, rows=slice(None), dtype=torch.float64, groups=False, **options):
        self.kind, self.matrix = kind, randn(5, 4, 3)[rows].to(dtype)
        self.root = randn(5, 7, seed=3)[rows].to(dtype) / 2
        starts = [unit(5, size, seed=size)[rows].to(dtype) for size in (4, 3)]
        self.params = [s if kind is EquationCG else geoopt.ManifoldParameter(s, manifold=Sphere()) for s in starts]
        self.optimizer = kind([{"params": [p]} for p in self.params] if groups else self.params, **options)

    def __call__(self):
        if self.kind is EquationCG:
            error = torch.cat(self.params, -1) - self.root
            return error + 0.2 * error**3 + 0.1 * error.sum(-1, keepdim=True)
        self.optimizer.zero_grad()
        loss = torch.einsum("...i,...ij,...j->...", self.params[0], self.matrix, self.params[1])
        loss.sum().backward()
        return loss

    def run(self, steps=40):
        for _ in range(steps):
            self.optimizer.step(self)
        return torch.cat([p.detach() for p in self.params], -1)

    def check(self, tol):
        close(self(), 0 if self.kind is EquationCG else -torch.linalg.matrix_norm(self.matrix, 2), tol)


@pytest.mark.parametrize("groups", [False, True])
def test_solves_each_row_and_then_stays_put(kind, groups):
    problem = Problem(kind, groups=groups)
    assert isinstance(problem.optimizer, torch.optim.Optimizer)
    point = problem.run()
    problem.check(1e-9)
    assert problem.optimizer.converged.tolist() == [True] * 5
    assert torch.equal(problem.run(3), point)


def test_a_row_does_not_depend_on_its_neighbours(kind):
    together, alone = Problem(kind, max_iter=7), Problem(kind, rows=2, max_iter=7)
    close(together.run(1)[2], alone.run(1), 1e-12)
    assert alone.optimizer.status.shape == ()


def test_float32_and_running_past_convergence(kind):
    problem = Problem(kind, dtype=torch.float32, tol=0.0)
    assert problem.run(20).dtype == torch.float32
    problem.check(1e-4)
    assert ((problem.optimizer.residual == 0) | ~problem.optimizer.converged).all()


def test_a_resumed_or_copied_run_equals_an_unbroken_one(kind):
    first = Problem(kind, max_iter=3)
    first.run(2)
    file = io.BytesIO()
    torch.save({"optimizer": first.optimizer.state_dict(), "params": [p.data for p in first.params]}, file)
    twin = copy.deepcopy(first)
    expected = first.run(3)

    saved, resumed = torch.load(io.BytesIO(file.getvalue())), Problem(kind)
    for parameter, data in zip(resumed.params, saved["params"], strict=True):
        parameter.data.copy_(data)
    resumed.optimizer.load_state_dict(saved["optimizer"])
    assert resumed.optimizer.iterations.dtype == torch.long
    assert torch.equal(resumed.run(3), expected)
    assert torch.equal(twin.run(3), expected)
    assert torch.equal(Problem(kind, max_iter=15).run(1), expected)


def test_hooks_fire_once_and_the_closure_is_required(kind):
    problem, calls = Problem(kind), []
    problem.optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    problem.optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    problem.run(1)
    assert calls == ["before", "after"]
    with pytest.raises(TypeError, match="closure"):
        problem.optimizer.step()
    with pytest.raises(ValueError, match="agree on 'tol'"):
        kind([{"params": problem.params[:1]}, {"params": problem.params[1:], "tol": 1.0}])


def test_follows_a_problem_that_changes_after_convergence(kind):
    problem = Problem(kind)
    problem.run()
    problem.matrix, problem.root = problem.matrix + 0.1, problem.root + 0.1
    problem.run()
    problem.check(1e-9)


def test_a_nan_row_is_reported_and_spares_the_others(kind):
    problem = Problem(kind)
    problem.matrix[1], problem.root[1] = torch.nan, torch.nan
    assert problem.run().isfinite().all()
    assert problem.optimizer.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, *[Status.CONVERGED] * 3]


def test_a_closure_that_raises_leaves_the_parameters_as_they_were(kind):
    problem, calls = Problem(kind), iter(range(3))
    before = problem.run(0)
    with pytest.raises(StopIteration):
        problem.optimizer.step(lambda: (next(calls), problem())[1])
    assert torch.equal(problem.run(0), before)


def test_keeps_to_the_parameters_device(kind):
    problem = Problem(kind)
    with device_guard():
        problem.run(2)
    assert (problem.optimizer.iterations > 0).all()


def test_reading_the_state_does_not_spoil_a_checkpoint(kind):
    problem = Problem(kind, max_iter=2)
    assert not problem.optimizer.state[problem.params[1]]
    problem.optimizer.load_state_dict(problem.optimizer.state_dict())
    problem.run(1)
    assert not problem.optimizer.state[problem.params[1]]
    problem.optimizer.load_state_dict(problem.optimizer.state_dict())
    assert torch.equal(problem.run(1), Problem(kind, max_iter=4).run(1))


def test_hooks_see_and_replace_the_state_that_is_loaded(kind):
    problem = Problem(kind, max_iter=1)
    checkpoints = []
    for _ in range(2):
        problem.run(1)
        checkpoints.append(copy.deepcopy(problem.optimizer.state_dict()))
    seen = []
    optimizer = Problem(kind).optimizer
    optimizer.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.iterations))
    optimizer.load_state_dict(checkpoints[0])
    optimizer.register_load_state_dict_pre_hook(lambda _, old: checkpoints[old["version"]])
    optimizer.load_state_dict({"version": 1})
    assert [count.tolist() for count in seen] == [[1] * 5, [2] * 5]
    assert seen[1].dtype == torch.long
