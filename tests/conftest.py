import os
from pathlib import Path

import pytest
import torch

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param, 0 if request.param == "cuda" else None)


@pytest.fixture
def data():
    if not os.environ.get("GPUTRACK_DATA"):
        pytest.skip("GPUTRACK_DATA names no folder of real sequences")
    return Path(os.environ["GPUTRACK_DATA"])
