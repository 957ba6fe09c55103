"""Frames and boxes for calling operations directly."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from gputrack.ops import dispatch
from gputrack.ops.dispatch import using
from gputrack.ops.frames import Frames, Picture

# The operations that are meant to run their definitions on the backend `numba`.
WITHOUT_TWIN = {"border_contrast", "fit_mixture", "mean_lookup", "shared_share"}
WITHOUT_TWIN |= {"resemblance", "_nearest", "_suppressed"}
WITHOUT_TWIN |= {"median", "near_any"}
# On the CPU these are loops over operations that do have twins.
WITHOUT_TWIN |= {"fit_ellipse", "round_trip"}


@pytest.fixture(autouse=True)
def no_missing_twin(monkeypatch):
    """Without this, a parity test would compare a definition with itself, and pass."""
    find = dispatch.twin

    def twin(definition, backend):
        found, name = find(definition, backend), definition.__name__
        if backend == "numba" and found is None and name not in WITHOUT_TWIN:
            pytest.fail(f"{name} has no Numba twin; write one, or add it to WITHOUT_TWIN")
        return found

    monkeypatch.setattr(dispatch, "twin", twin)


@pytest.fixture(params=["torch", "numba"])
def backend(request, device):
    if request.param == "numba" and device.type != "cpu":
        pytest.skip("Numba runs on the CPU")
    with using(request.param):
        yield request.param


def frames_of(images, slots, device, bgr=False):
    """HWC arrays, and the one in which each target lies."""
    pictures = [Picture(torch.from_numpy(i).to(device).permute(2, 0, 1), bgr) for i in images]
    return Frames(pictures, torch.as_tensor(slots, device=device))


def tensor(values, device):
    return torch.as_tensor(np.asarray(values), dtype=torch.float32, device=device)


def texture(seed, height=90, width=120, blur=3.0):
    """Smooth random colours that use the whole range."""
    noise = np.random.default_rng(seed).normal(size=(height, width, 3))
    smooth = ndimage.gaussian_filter(noise, (blur, blur, 0))
    return (128 + 55 * smooth / smooth.std()).clip(0, 255).astype(np.uint8)


def random_boxes(seed, targets, number):
    """[T, N, 4] for a `texture`: some reach past its border."""
    rng = np.random.default_rng(seed)
    center = rng.uniform(0, [120, 90], (targets, number, 2))
    half = rng.uniform(4, 25, (targets, number, 2))
    return np.concatenate([center - half, center + half], 2).astype(np.float32)


def grid_pixels(image, box, side):
    """Yield u, v in -1..1 and the colour, for each point of a box's grid that is in the image."""
    x1, y1, x2, y2 = map(float, box)
    for j in range(side):
        for i in range(side):
            a, b = (i + 0.5) / side, (j + 0.5) / side
            x, y = x1 + a * (x2 - x1), y1 + b * (y2 - y1)
            if 0 <= x < image.shape[1] and 0 <= y < image.shape[0]:
                yield 2 * a - 1, 2 * b - 1, [int(c) for c in image[int(y), int(x)]]


def close(actual, expected, tolerance=1e-5):
    np.testing.assert_allclose(actual.cpu().numpy(), expected, atol=tolerance, rtol=0)
