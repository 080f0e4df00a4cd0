"""Each argument reaches a GPU's thread, and each row has its own. The CPU's kernels are the reference."""

import pytest
import torch

import torchbiq as tb
from experiments import planted
from tests.native.gpus import GPUS
from tests.support import close, randn, unit
from torchbiq import native
from torchbiq._progress import Deadline
from torchbiq.eigen.backends import CPU, CUDA
from torchbiq.eigen.multistart import Elimination
from torchbiq.eigen.runs import Problems
from torchbiq.forms.dense_kernels import PackedKernel
from torchbiq.native.small import Goal, Search
from torchbiq.optim.loop import LoopOptions

pytestmark = pytest.mark.skipif(bool(native.unavailable()), reason=native.unavailable())

M, N = 4, 3
STARTS = torch.cat([unit(3, 5, M), unit(3, 5, N, seed=1)], -1)  # an odd count, so that parity differs between rows
TENSORS = randn(3, M, N, M, N)
SEARCH = Search(sign=1, tol=1e-10, rtol=1e-6, max_iter=40)
GOAL = Goal(tol=1e-6, fraction=1e-3, sign_only=False)


@pytest.fixture(params=GPUS)
def device(request):
    return request.getfixturevalue(f"{request.param}_device")


def both(device, run):
    """What `run(backend, to)` gives on the device, and on the CPU."""
    return run(CUDA, lambda tensor: tensor.to(device)), run(CPU, lambda tensor: tensor)


def problems(entries, tolerances, rtol=None):
    tolerance = entries.new_tensor(tolerances)[:, None, None]
    return Problems(PackedKernel(entries, entries.abs().amax((1, 2, 3, 4))), tolerance, rtol)


def assert_same_runs(found, expected, tolerance):
    close(found.value.cpu(), expected.value, tolerance)
    assert torch.equal(found.status.cpu(), expected.status)
    assert (found.iterations.cpu() - expected.iterations).abs().max() <= 1  # rounding may decide the last


@pytest.mark.parametrize("max_iter", [3, 100])
def test_screening(device, max_iter):
    def run(backend, to):
        return backend.screen(problems(to(TENSORS), [0.3, 0.01, 10]), to(STARTS), LoopOptions(max_iter))

    assert_same_runs(*both(device, run), 1e-4)


@pytest.mark.parametrize("elimination", Elimination)
@pytest.mark.parametrize("max_iter", [1, 100])
def test_polishing(device, elimination, max_iter):
    def run(backend, to):
        given = problems(to(TENSORS), [0.1, 1e-10, 10])
        return backend.polish(given, to(STARTS), LoopOptions(max_iter), elimination)

    assert_same_runs(*both(device, run), 1e-9)


def test_the_relative_tolerance_goes_by_each_rows_own_value(device):
    shifted = TENSORS + torch.tensor([1e9, 0, 1e5])[:, None, None, None, None] * tb.identity(M, N)

    def run(backend, to):
        given = problems(to(shifted), [10] * 3, rtol=1e-8)
        return backend.polish(given, to(STARTS), LoopOptions(100), Elimination.NEVER)

    assert_same_runs(*both(device, run), 1e-9)


def small_tensors():
    """Easy and stiff ones in turn, so that the later launches skip rows."""
    easy = randn(20, 3, 3, 3, 3) + torch.linspace(0, 12, 20)[:, None, None, None, None] * tb.identity(3, 3)
    stiff, _ = planted.incompressible(20, 1e6)
    return torch.stack([easy, stiff], 1).flatten(0, 1)


@pytest.mark.parametrize("change", [{}, {"sign": -1}, {"max_iter": 1}, {"tol": 1e-2, "rtol": 0}, {"tol": 1e-2}])
def test_the_grid_search(device, change):
    entries = small_tensors()
    found, expected = both(device, lambda backend, to: backend._scan(to(entries), SEARCH._replace(**change)))
    close(found.value.cpu() / expected.value, 1, 1e-3)
    assert (found.status.cpu() == expected.status).double().mean() > 0.9
    close(found.iterations.cpu().double().mean(), expected.iterations.double().mean(), 0.2)


@pytest.mark.parametrize(
    "change",
    [{}, {"tol": 0.3}, {"tol": 0.3, "fraction": 0.9}, {"sign_only": True}, {"sign_only": True, "tries_discs": True}],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_prover(device, change, sign):
    entries = sign * small_tensors()

    def run(backend, to):
        return backend.prove(to(entries), SEARCH._replace(sign=sign), GOAL._replace(**change), Deadline(), None)

    found, expected = both(device, run)
    for name in ("argument", "verdict", "closed", "progress"):
        assert torch.equal(getattr(found, name).cpu(), getattr(expected, name)), name
    # Rounding may add a step to one bracket or another, but the goal sets the usual width.
    width = (found.upper - found.lower).cpu() / (expected.upper - expected.lower)
    assert width.quantile(0.1) > 0.5
    assert width.quantile(0.9) < 2
