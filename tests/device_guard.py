"""Catch a tensor made without `device=`, on a machine with no GPU."""

import contextlib

import torch
from torch.utils._pytree import tree_leaves

from experiments.benchmarks.devices import Counter


class DeviceCounter(Counter):
    """Also rejects tensors on the default device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        assert not any(isinstance(t, torch.Tensor) and t.is_meta for t in tree_leaves((args, kwargs, result))), func
        return result


@contextlib.contextmanager
def device_guard():
    with torch.device("meta"), DeviceCounter() as counter:
        yield counter
