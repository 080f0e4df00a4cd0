"""What a call would ask of a GPU, counted on the CPU; and on a real GPU, the times of `gpu.py`."""

import contextlib
import functools
import tempfile
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbiq as tb
from experiments import emulated_gpu, inputs
from experiments.benchmarks import gpu
from experiments.benchmarks.harness import Row, skipped
from experiments.emulated_gpu.pretend_device import PretendTensor, is_on_the_device, pretend_device
from torchbiq.eigen.backends import placement


def _indexes_by_mask(func, args):
    """A mask must be counted on the host before it can index."""
    if not func.__name__.startswith("index"):
        return False
    return any(getattr(index, "dtype", None) == torch.bool for index in tree_leaves(args[1:2]))


class Counter(TorchDispatchMode):
    """Counts the operations that would launch a kernel, and those that would make the host wait for the device."""

    WAITS = ("nonzero", "_local_scalar", "item", "is_nonzero", "linalg_eig", "_linalg_eigh", "unique", "masked_select")

    def __init__(self):
        super().__init__()
        self.launches = 0
        self.waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.__name__.startswith(self.WAITS) or _indexes_by_mask(func, args):
            self.waits += 1
        if not func.is_view:
            self.launches += 1
        return func(*args, **(kwargs or {}))


class DeviceOnly(Counter):
    """Counts no operation that has nothing to do with the pretend device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if is_on_the_device(args, kwargs or {}):
            return super().__torch_dispatch__(func, types, args, kwargs)
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def as_if_off_the_cpu():
    """Gives the library the chunks of another device, and yields the counts."""
    counter = Counter()
    tolist = torch.Tensor.tolist

    def counted(tensor):
        counter.waits += 1
        return tolist(tensor)

    with mock.patch.object(torch.Tensor, "is_cpu", False), mock.patch.object(torch.Tensor, "tolist", counted), counter:
        yield counter


def compare(work, call, A, stand_in):
    with as_if_off_the_cpu() as on_torch:
        call(A, backend="torch")

    on_device = A.to(emulated_gpu.DEVICE)
    call(on_device[:1], backend="native")  # compiles and checks the kernels
    stand_in.launches.clear()
    with Counter() as fused:
        call(on_device, backend="native")
    launches = fused.launches + len(stand_in.launches)
    waits = fused.waits + len(stand_in.launches)
    by_threads = sum(launch.by_threads for launch in stand_in.launches)
    by_warps = sum(launch.by_warps for launch in stand_in.launches)
    detail = (
        f"on torch {on_torch.launches:,} and {on_torch.waits}; {by_threads / len(A):,.0f} instructions a tensor, "
        f"and warps run at least {by_warps / by_threads:.2f} times their mean thread's"
    )
    return Row(work, "the torch backend", f"{launches:,} launches, {waits} waits", detail=detail)


def per_iteration(kind, manifold, batch, iterations=20):
    """The launches and the waits of an optimizer's step, with those of a cheap closure, over its iterations."""
    start = inputs.normal(*batch, 12, 12)
    if manifold is not None:
        start = manifold.projx(start)
    counter = Counter()

    def counted(tensor):
        counter.waits += 1
        return tensor.held.tolist()

    with pretend_device() as device, mock.patch.object(PretendTensor, "tolist", counted):
        x = torch.nn.Parameter(start.to(device))
        x.manifold = manifold
        weights = inputs.normal(12, 12, seed=1).exp().to(device)
        optimizer = kind([x], max_iter=iterations, tol=0.0)
        with counter:
            optimizer.step(lambda: (weights * x * x).sum((-2, -1)))
    return counter.launches / iterations, counter.waits / iterations


def optimizer_rows():
    from torchbiq.manifolds import geoopt

    manifolds = {
        "spheres": geoopt.Sphere(),
        "frames": geoopt.EuclideanStiefel(),
        "canonical frames": geoopt.CanonicalStiefel(),
        "positive definite matrices": geoopt.SymmetricPositiveDefinite(),
        "plain parameters": None,
    }
    for kind in (tb.optim.RiemannianLBFGS, tb.optim.RiemannianCG):
        for name, manifold in manifolds.items():
            launches, waits = per_iteration(kind, manifold, batch=(20,))
            yield Row(f"an iteration of {kind.__name__} on {name}", "", f"{launches:.0f} launches, {waits:.2f} waits")


def small_work_rows():
    """Work that goes to the CPU."""
    for job in gpu.SMALL_JOBS:
        counts = []
        for seconds in (placement.SECONDS_A_LAUNCH, 0):
            with pretend_device() as device, gpu.launches_costing(seconds):
                call = job.prepared(device)
                call()
                with DeviceOnly() as counter:
                    call()
            counts.append(counter.launches)
        moved, kept = counts
        yield Row(job.name, "the torch backend", f"{moved} launches", detail=f"{kept:,} if it stayed")


def run():
    if torch.cuda.is_available():
        yield from gpu.rows(torch.device("cuda", torch.cuda.current_device()))
    else:
        yield skipped("times on a GPU", "torch sees none")
    yield from map(gpu.assumed_crossover, gpu.CROSSINGS)
    yield from small_work_rows()
    yield from optimizer_rows()
    if reason := emulated_gpu.unavailable():
        yield skipped("launches on a GPU", reason)
        return
    tangents = inputs.tangents(100_000)
    materials = tb.from_voigt(inputs.materials(2500))
    verdicts = functools.partial(tb.certify, until="verdict")
    cases = (
        ("m_eig, 100,000 tangents", tb.m_eig, tangents),
        ("m_eig, 2,500 materials", tb.m_eig, materials),
        ("certify, 2,500 materials", tb.certify, materials),
        ("verdicts, 30,000 tangents", verdicts, tangents[:30_000]),
        ("m_eig, 32 of 8 × 8", tb.m_eig, tb.gallery.gaussian(8, 8, (32,))),
    )
    with tempfile.TemporaryDirectory() as cache, emulated_gpu.emulated_gpu(cache) as stand_in:
        for work, call, A in cases:
            yield compare(work, call, A, stand_in)
