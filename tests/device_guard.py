"""Catch a tensor made without `device=`, on a machine with no GPU."""

import contextlib

import torch

from experiments.benchmarks.devices import Counter
from experiments.emulated_gpu.pretend_device import tensors_in


class DeviceCounter(Counter):
    """Also rejects tensors on the default device."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = super().__torch_dispatch__(func, types, args, kwargs)
        assert not any(tensor.is_meta for tensor in tensors_in((*args, *(kwargs or {}).values(), result))), func
        return result


@contextlib.contextmanager
def device_guard():
    with torch.device("meta"), DeviceCounter() as counter:
        yield counter
