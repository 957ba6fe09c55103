import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest.mock import patch

import pytest


@pytest.fixture(scope="session")
def interpreter():
    """A process of its own, since Triton reads TRITON_INTERPRET as the kernels are imported."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        with patch.dict(os.environ, TRITON_INTERPRET="1"):
            pool.submit(int).result()
        yield pool


@pytest.fixture
def run(request, device):
    """Call `function(device, ...)` where the kernels can run: on the GPU, or interpreted."""
    pytest.importorskip("triton")
    if device.type == "cuda":
        return lambda function, *arguments: function(device, *arguments)
    pool = request.getfixturevalue("interpreter")
    return lambda function, *arguments: pool.submit(function, device, *arguments).result()
