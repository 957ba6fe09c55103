import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage

from gputrack.ops import flow
from gputrack.ops.dispatch import using
from tests.ops.support import close, frames_of, tensor, texture


def grey(seed, blur=2.0):
    return texture(seed, 96, 112, blur)[..., 0].copy()


def follow(before, after, points, device, radius=4):
    pyramids = [flow.pyramid(tensor([image / 255], device), 3) for image in (before, after)]
    return flow.lucas_kanade(*pyramids, tensor([points], device), radius=radius, iterations=8)[0]


def test_grey_windows_average_cells_and_repeat_the_border(device, backend):
    image = texture(0)
    padded = np.pad(image.mean(2) / 255, 20, "edge")
    corners = [(10, 20), (-12, -6), (100, 70)]
    crops = [padded[y + 20 : y + 54, x + 20 : x + 54] for x, y in corners]
    windows = tensor([[x, y, x + 34, y + 34] for x, y in corners], device)
    found = flow.grey_windows(frames_of([image], [0] * 3, device), windows, cells=17)
    close(found, [cv2.resize(crop, (17, 17), interpolation=cv2.INTER_AREA) for crop in crops])


def test_corner_strength_is_opencv(device):
    image = grey(0).astype(np.float32) / 255
    expected = cv2.cornerMinEigenVal(image, 3)[2:-2, 2:-2] * 144  # OpenCV scales by 1 / (4 * 3)
    close(flow.corner_strength(tensor([image], device))[0], expected, 1e-4)


@pytest.mark.parametrize("region", [(3, 3, 109, 93), (20, 31, 70, 60)])
def test_good_features_are_opencv(device, backend, region):
    image, mask = grey(1), np.zeros((96, 112), np.uint8)
    mask[region[1] : region[3], region[0] : region[2]] = 1
    expected = cv2.goodFeaturesToTrack(image, 25, 0.05, 0, mask=mask).reshape(-1, 2)
    images, regions = tensor([image / 255, image * 0], device), tensor([region] * 2, device)
    points, found = flow.good_features(images, regions, count=25, quality=0.05)
    assert points[0][found[0]].tolist() == expected.tolist() and len(expected) > 15
    assert not found[1].any()


@pytest.mark.parametrize("shift", [(0.3, -0.6), (-5.5, 3.25)])
def test_lucas_kanade_finds_a_known_shift_as_opencv_does(device, backend, shift):
    before = (grey(2) * 0.4 + grey(3, 5) * 0.6).astype(np.uint8)
    after = ndimage.shift(before, shift[::-1], mode="nearest")
    points = cv2.goodFeaturesToTrack(before[20:-20, 20:-20], 30, 0.05, 3).reshape(-1, 2) + 20
    peer = cv2.calcOpticalFlowPyrLK(before, after, points, None, winSize=(9, 9), maxLevel=2)[0]
    found = follow(before, after, points, device).cpu().numpy()
    assert np.quantile(abs(found - points - shift).max(1), 0.9) < 0.15
    assert np.quantile(abs(found - peer).max(1), 0.9) < 0.1


@pytest.mark.parametrize("radius", [1, 6])
def test_the_twin_agrees_at_and_beyond_the_borders(radius):
    before, after = (tensor([grey(4) / 255], "cpu").roll(n, 2) for n in (0, 1))
    points = tensor([[[0, 0], [111, 95], [1.5, 94.2], [-7, 40], [300, 300], [50.5, 2.25]]], "cpu")
    expected = flow.refine(before, after, points, points, radius=radius, iterations=2)
    with using("numba"):
        close(
            flow.refine(before, after, points, points, radius=radius, iterations=2), expected, 0.01
        )


def test_points_on_a_blank_image_stay(device, backend):
    blank = np.full((96, 112), 77.0)
    close(follow(blank, blank + 9, [[40, 40], [0, 95]], device), [[40, 40], [0, 95]], 0.1)


def test_median_of_the_valid_rows(device):
    values = np.random.default_rng(0).normal(size=(8, 7, 2))
    valid = torch.arange(7, device=device) < torch.arange(8, device=device)[:, None]
    expected = [np.median(values[t, :t], 0) if t else [0, 0] for t in range(8)]
    close(flow.median(tensor(values, device), valid), expected)


def test_share_of_the_features_in_a_box(device):
    points = tensor([[[1, 1], [2, 2], [3, 3], [8, 8], [2, 1]]], device)
    valid, shared = tensor([[[1, 1, 1, 1, 0]], [[1, 1, 0, 0, 1]]], device).bool()
    boxes = tensor([[[0, 0, 2.5, 2.5], [0, 0, 4, 4], [0, 0, 9, 9], [5, 0, 9, 4]]], device)
    close(flow.shared_share(boxes, points, valid, shared), [[1, 2 / 3, 1 / 2, 0]])
