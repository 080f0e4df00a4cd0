import os

import numpy as np
import pytest
import torch

from tests.support import DATA
from torchbiq import native

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the tensors are small, and threads only wait for each other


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
