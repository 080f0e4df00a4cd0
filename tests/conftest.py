import collections
import gc
import os
import signal

import numpy as np
import pytest
import torch

from tests.support import DATA
from torchbiq import _progress, native
from torchbiq.bounds.sdp.burer_monteiro import BurerMonteiro
from torchbiq.eigen.backends import placement

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the tensors are small, and threads only wait for each other

SWEEP_STRIDE = 7  # a prime, so that the sample cuts across the lists that are crossed


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Most cases of a sweep count as slow."""
    seen = collections.Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            if seen[item.function] % SWEEP_STRIDE:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


def pytest_collection_finish():
    gc.freeze()  # or every full collection of garbage walks through torch, SymPy and all the tests


@pytest.fixture(scope="session")
def materials():
    """The reference materials as tensors, and the ends of their reference brackets."""
    import torchbiq as tb

    data = np.load(DATA / "materials.npz")
    return tb.from_voigt(data["voigt"]), torch.tensor(data["lower"]), torch.tensor(data["upper"])


@pytest.fixture
def without_kernels(monkeypatch):
    """As if the package had been installed with no compiler."""
    monkeypatch.setattr(native, "_build", lambda: native._Build((), "the native kernels were not built"))


@pytest.fixture(params=["torch", "native"])
def each_backend(request):
    """Runs a test on what `backend="auto"` gives with the kernels and without."""
    if request.param == "torch":
        request.getfixturevalue("without_kernels")
    elif native.unavailable():
        pytest.skip(native.unavailable())


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press Ctrl-C in the solver's eighth step."""
    step = BurerMonteiro._step

    def interrupted(self):
        if self.steps == 8:
            signal.raise_signal(signal.SIGINT)
        step(self)

    monkeypatch.setattr(BurerMonteiro, "_step", interrupted)
    monkeypatch.setattr(_progress, "PROGRESS_DELAY", 0.0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture
def deterministic():
    """It also fills new memory with NaN, so a read before a write shows."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def free_launches(monkeypatch):
    """The cost model then leaves all work on its device."""
    monkeypatch.setattr(placement, "SECONDS_A_LAUNCH", 0)


@pytest.fixture(params=["stays", "may move"])
def each_placement(request):
    if request.param == "stays":
        request.getfixturevalue("free_launches")
