import gc
import os
import sys
from pathlib import Path

import pytest
import torch

from tests.networks.support import random_tensors, write_weights

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
# What starts processes, browsers, Triton or fake devices, or tracks long scenes. Single tests in
# other files carry their own mark.
SLOW = (
    "tests/cli/test_commands.py::test_a_killed",
    "tests/cli/test_track.py::test_a_run_resumes",
    "tests/cli/test_track.py::test_memory",
    "tests/core/test_saving.py::test_a_random_life",
    "tests/core/test_tracker.py::test_a_tracker_loads",
    "tests/core/test_ultralytics.py",
    "tests/device/test_fake_cuda.py",
    "tests/filters/test_size.py",
    "tests/ops/test_histogram.py::test_numba_works",
    "tests/run/test_cluster.py",
    "tests/test_accuracy.py",
    "tests/test_docs.py::test_examples",
    "tests/test_long_term.py",
    "tests/test_methods.py::test_a_covered_lens",
    "tests/test_methods.py::test_every_cue",
    "tests/test_notebooks.py",
    "tests/test_paper_claims.py",
    "tests/triton/",
    "tests/viz/test_browser.py",
    "tests/viz/test_windows.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker(pytest.mark.slow)
    # Each full collection would otherwise walk all that the libraries have imported.
    gc.freeze()


@pytest.fixture(autouse=True)
def close_figures():
    """pyplot keeps its figures, and a worker may run any test after any other."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param, 0 if request.param == "cuda" else None)


@pytest.fixture
def data():
    if not os.environ.get("GPUTRACK_DATA"):
        pytest.skip("GPUTRACK_DATA names no folder of real sequences")
    return Path(os.environ["GPUTRACK_DATA"])


@pytest.fixture(scope="session", autouse=True)
def random_weights(tmp_path_factory):
    """No test downloads: `siamese` finds random weights. Yields the folder named before."""
    named, folder = os.environ.get("GPUTRACK_WEIGHTS"), tmp_path_factory.mktemp("weights")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GPUTRACK_WEIGHTS", str(write_weights(folder, random_tensors())))
        yield named


@pytest.fixture
def published(random_weights):
    if not random_weights:
        pytest.skip("GPUTRACK_WEIGHTS names no folder with NanoTrack's weights")
    return Path(random_weights)
