import os
from pathlib import Path

# The suite runs on several workers, whose thread pools would fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Whole files that lean on the details of a library, and so join the tests marked "versions".
ON_EVERY_VERSION = ("test_contracts.py", "test_diagnostics.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in ON_EVERY_VERSION:
            item.add_marker(pytest.mark.versions)


@pytest.fixture(scope="session", autouse=True)
def use_one_thread():
    """In case a plugin imported torch before the variable above was set."""
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def outside_data():
    """The folder of public data sets with known answers; see docs/validation.md."""
    folder = os.environ.get("TORCHSCALE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHSCALE_DATA does not name a folder")
    return Path(folder)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("CUDA is not available")
    return torch.device(request.param)
