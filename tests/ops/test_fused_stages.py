"""Every `fused` function of the product, on arguments from a real run, against its definition."""

from pathlib import Path

import pytest
import torch

import gputrack
from gputrack.ops import fusing
from gputrack.ops.dispatch import using
from gputrack.ops.fusing.calling import leaves
from tests.ops.recorded import recorded

pytestmark = pytest.mark.slow


def tensors(result):
    return [leaf for leaf in leaves(result) if isinstance(leaf, torch.Tensor)]


def test_the_run_reaches_every_file_with_a_fused_function():
    files = Path(gputrack.__file__).parent.rglob("*.py")
    marked = {path for path in files if "@fused\n" in path.read_text()}
    reached = {Path(definition.__code__.co_filename) for definition in recorded()}
    assert {path.stem for path in marked - reached} <= {"selfcheck", "fusion", "siamese"}


def test_the_kernels_agree_with_their_definitions(monkeypatch):
    calls, fits = recorded(), fusing._fits
    monkeypatch.setattr(fusing, "_fits", lambda *given: fits(*given) or pytest.fail("not fused"))
    for definition, arguments in calls.items():
        kernel, agreeing = fusing.fused(definition), []
        for args, kwargs in arguments:
            with using("numba"):
                results = tensors(kernel(*args, **kwargs))
            for got, expected in zip(results, tensors(definition(*args, **kwargs)), strict=True):
                assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
                if got is not expected:
                    near = torch.isclose(got.double(), expected.double(), 1e-4, 1e-4, True)
                    agreeing += near.reshape(len(near), -1).all(1).tolist()
        # Rounding may tip a threshold in a rare row.
        assert agreeing.count(False) <= 1, definition.__qualname__
