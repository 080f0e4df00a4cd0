import os

import numpy as np
import pytest
import torch

from tests.support import DATA

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the tensors are small, and threads only wait for each other


@pytest.fixture(scope="session")
def materials():
    """The reference materials as tensors, and the ends of their reference brackets."""
    import torchbiq as tb

    data = np.load(DATA / "materials.npz")
    return tb.from_voigt(data["voigt"]), torch.tensor(data["lower"]), torch.tensor(data["upper"])
