import os
from pathlib import Path

import pytest
import torch

from gcb_torch.kernels import runtime

runtime.always_wait = True

# Parallel workers already fill the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared():
    """The folder of recordings and reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the outside data in ../shared is absent")
    return folder


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
