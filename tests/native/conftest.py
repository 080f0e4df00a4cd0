import pytest
import torch

from experiments import emulated_gpu


@pytest.fixture(scope="session")
def kernel_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("kernels")


@pytest.fixture
def stand_in(kernel_cache):
    """The emulated device's driver."""
    if reason := emulated_gpu.unavailable():
        pytest.skip(reason)
    with emulated_gpu.emulated_gpu(kernel_cache) as driver:
        yield driver


@pytest.fixture
def emulated_device(stand_in):
    return emulated_gpu.DEVICE


@pytest.fixture
def cuda_device():
    if not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return torch.device("cuda", torch.cuda.device_count() - 1)


@pytest.fixture
def first_use(stand_in):
    """The driver of a device on which no kernel has been tried."""
    emulated_gpu.forget_kernels()
    yield stand_in
    stand_in.failures.clear()
    stand_in.capability = (8, 0)
    emulated_gpu.forget_kernels()
