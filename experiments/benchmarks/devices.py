"""What the torch path would ask of a GPU, counted on the CPU."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbiq as tb
from experiments import inputs
from experiments.benchmarks.harness import Row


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


def run():
    for name, make, counts in (
        ("tangents", inputs.tangents, (1000, 100_000)),
        ("Gaussian 4 × 4", lambda count: tb.gallery.gaussian(4, 4, (count,)), (100, 3000)),
    ):
        for count in counts:
            A = make(count)
            with as_if_off_the_cpu() as counter:
                tb.m_eig(A, backend="torch")
            yield Row(f"{count:,} {name}, off the CPU", "", f"{counter.launches:,} launches, {counter.waits} waits")
