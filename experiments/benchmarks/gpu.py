"""The times of the main jobs on a real GPU, and its cost model beside what the device does. `devices` runs these."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import torch

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row, race, speedup
from torchbiq.eigen.backends import placement
from torchbiq.eigen.options import SearchOptions
from torchbiq.native import cuda

_CPU = torch.device("cpu")
_TIMED_LAUNCHES = 1000
_LARGEST_BATCH = 4096  # in which a crossover is looked for


class Job(NamedTuple):
    name: str
    make: Callable[[], torch.Tensor]
    start: Callable[[], Callable[[torch.Tensor], torch.Tensor]]  # gives the call, which may keep a state

    def prepared(self, device):
        """The call on that device. It ends by reading a result, which waits for the work."""
        data = self.make().to(device)
        call = self.start()
        return lambda: call(data).cpu()


def searching():
    return lambda A: tb.m_eig(A).value


def proving():
    return lambda A: tb.certify(A).upper


def training():
    penalty = tb.nn.DefinitenessPenalty(margin=1.0)

    def step(samples):
        samples = samples.clone().requires_grad_()
        loss = penalty(tb.covariance(samples))
        loss.backward()
        return loss.detach()

    return step


def gaussian(m, n, count):
    return lambda: tb.gallery.gaussian(m, n, (count,))


SMALL_JOBS = (
    Job("m_eig, one 9 × 9", gaussian(9, 9, 1), searching),
    Job("m_eig, one 10 × 30", gaussian(10, 30, 1), searching),
    Job("a penalty step, 64 samples of 10 × 12", lambda: inputs.normal(64, 10, 12).float(), training),
    Job("certify, one 4 × 4", gaussian(4, 4, 1), proving),
)
JOBS = (
    Job("m_eig, 100,000 tangents", lambda: inputs.tangents(100_000), searching),
    Job("certify, 30,000 tangents", lambda: inputs.tangents(30_000), proving),
    Job("m_eig, one 8 × 8", gaussian(8, 8, 1), searching),
    Job("m_eig, 1,000 of 8 × 8", gaussian(8, 8, 1000), searching),
    Job("m_eig, 1,000 of 12 × 12", gaussian(12, 12, 1000), searching),
    Job("m_eig, one 40 × 40", gaussian(40, 40, 1), searching),
    Job("certify, 1,000 of 4 × 4", gaussian(4, 4, 1000), proving),
    *SMALL_JOBS,
)


class Crossing(NamedTuple):
    """Work whose small batches go to the CPU."""

    name: str
    sizes: tuple[int, int]
    start: Callable
    work: Callable[..., placement.Work]


CROSSINGS = (
    Crossing("m_eig of 9 × 9", (9, 9), searching, placement.search_work),
    Crossing("m_eig of 10 × 30", (10, 30), searching, placement.search_work),
    Crossing("certify of 4 × 4", (4, 4), proving, placement.proof_work),
)


def launches_costing(seconds):
    """At 0 all work stays on its device, and at infinity all goes to the CPU that can."""
    return mock.patch.object(placement, "SECONDS_A_LAUNCH", seconds)


@contextlib.contextmanager
def only_torch():
    """As `backend="torch"`, which the layers do not take."""
    with mock.patch.dict("os.environ", {cuda.SWITCH: "0"}), launches_costing(0):
        yield


def compare(job, device):
    """The first of a race's rounds compiles the kernels, and only the best counts."""
    ours, on_cpu, on_torch = race(job.prepared(device), job.prepared(_CPU), only_torch()(job.prepared(device)))
    agrees = torch.allclose(ours.result, on_cpu.result, rtol=1e-4, atol=1e-6)
    detail = "" if agrees else "the CPU found other values"
    yield speedup(job.name, "the CPU", ours.seconds, on_cpu.seconds, bar=None, detail=detail)
    yield speedup(job.name, "torch on the GPU", ours.seconds, on_torch.seconds, bar=None)


def launch_time(device):
    number = torch.zeros(1, device=device)

    def launch():
        for _ in range(_TIMED_LAUNCHES):
            number.add_(1)
        return number.item()

    (timed,) = race(launch)
    figure = f"{1e6 * timed.seconds / _TIMED_LAUNCHES:.1f} µs"
    return Row("a launch", "", figure, detail=f"the cost model assumes {1e6 * placement.SECONDS_A_LAUNCH:.1f} µs")


def assumed_crossover(crossing):
    one = crossing.work(tb.as_form(gaussian(*crossing.sizes, 1)()), SearchOptions())
    batches = (one._replace(tensors=count) for count in itertools.count(1))
    first = next(work for work in batches if work.on_host() >= work.on_device())
    return Row(crossing.name, "the cost model", f"stays on a GPU from {first.tensors} tensors")


def measured_crossover(crossing, device):
    """Doubles the batch until the device beats the CPU and its copies."""
    count = 1
    while count <= _LARGEST_BATCH:
        call = Job(crossing.name, gaussian(*crossing.sizes, count), crossing.start).prepared(device)
        kept, moved = race(launches_costing(0)(call), launches_costing(torch.inf)(call))
        if kept.seconds < moved.seconds:
            detail = f"{kept.seconds:.3g} s against {moved.seconds:.3g} s"
            return Row(crossing.name, "the CPU", f"the GPU wins from {count} tensors", detail=detail)
        count *= 2
    return Row(crossing.name, "the CPU", f"the GPU loses up to {_LARGEST_BATCH} tensors")


def rows(device):
    if device.type == "cuda":
        yield Row("the GPU", "", torch.cuda.get_device_name(device), detail=f"CUDA {torch.version.cuda}")
    yield launch_time(device)
    for job in JOBS:
        yield from compare(job, device)
    for crossing in CROSSINGS:
        yield measured_crossover(crossing, device)
