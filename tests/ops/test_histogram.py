import colorsys
import math

import cv2
import numpy as np
import pytest
import torch

from gputrack.ops import histogram
from gputrack.ops.dispatch import using
from gputrack.ops.histogram import Sampling, bhattacharyya, color_bins, histograms, mean_lookup
from tests.ops.support import close, frames_of, grid_pixels, random_boxes, tensor, texture

SAMPLINGS = [
    Sampling("rgb", (8, 8, 8), "diagonal", "ellipse", 12),
    Sampling("rgb", (5, 16, 3), "epanechnikov", "box", 7),
    Sampling("hsv", (8, 8, 4), "flat", "box", 9),
    Sampling("rg", (128, 128, 1), "epanechnikov", "ellipse", 10),
]


def literal_bin(color, space, bins):
    if space == "rgb":
        shares = [c / 256 for c in color]
    elif space == "hsv":
        shares = [*colorsys.rgb_to_hsv(*color)[:2], max(color) / 256]
    else:
        shares = [(c + 1) / (sum(color) + 3) for c in color[:2]] + [0]
    index = [min(int(s * n + 1e-9), n - 1) for s, n in zip(shares, bins, strict=True)]
    return np.ravel_multi_index(index, bins)


def literal_histogram(image, box, sampling):
    half_x, half_y = (box[2] - box[0]) / 2, (box[3] - box[1]) / 2
    found = np.zeros(sampling.size)
    for u, v, color in grid_pixels(image, box, sampling.side):
        if sampling.region == "ellipse" and math.hypot(u, v) >= 1:
            continue
        radius = {
            "flat": 0,
            "epanechnikov": math.hypot(u, v),
            "diagonal": math.hypot(u * half_x, v * half_y) / math.hypot(half_x, half_y),
        }[sampling.kernel]
        found[literal_bin(color, sampling.space, sampling.bins)] += max(1 - radius**2, 0)
    return found / max(found.sum(), 1e-12)


@pytest.mark.parametrize("sampling", SAMPLINGS, ids=lambda s: f"{s.space}-{s.kernel}")
def test_against_the_literal_equations(device, backend, sampling):
    images, slots = [texture(0), texture(1, 70, 100)], [1, 0, 1]
    boxes = random_boxes(2, 3, 5)
    boxes[0, 0] = [200, 10, 230, 40]
    expected = np.array(
        [[literal_histogram(images[s], b, sampling) for b in boxes[t]] for t, s in enumerate(slots)]
    )
    frames, boxes = frames_of(images, slots, device), tensor(boxes, device)
    close(histograms(frames, boxes, sampling=sampling), expected)
    model = expected.mean(1)
    rho = bhattacharyya(frames, boxes, tensor(model, device), sampling=sampling)
    close(rho, np.sqrt(expected * model[:, None]).sum(2))
    assert rho[0, 0] == 0
    mean = mean_lookup(frames, boxes, tensor(model, device), sampling=sampling)
    close(mean, (expected * model[:, None]).sum(2))


@pytest.mark.parametrize("sampling", SAMPLINGS[1:], ids=lambda s: s.space)
def test_extreme_colours_fall_in_the_right_bins(device, backend, sampling):
    levels = np.array([0, 1, 31, 32, 127, 128, 254, 255], np.uint8)
    colors = np.stack(np.meshgrid(levels, levels, levels), -1).reshape(1, -1, 3)
    expected = [
        literal_bin([int(c) for c in rgb], sampling.space, sampling.bins) for rgb in colors[0]
    ]
    on_device = torch.from_numpy(colors[0]).to(device)
    assert color_bins(on_device, sampling.space, sampling.bins).tolist() == expected
    boxes = tensor([[[x, 0, x + 1, 1] for x in range(512)]], device)
    found = histograms(frames_of([colors], [0], device), boxes, sampling=sampling)
    assert found[0].argmax(1).tolist() == expected


def test_the_unweighted_case_is_opencv(device, backend):
    image, corners = texture(3), [(5, 8), (9, 11), (60, 40)]
    patches = [image[y : y + 32, x : x + 32] for x, y in corners]
    counts = [cv2.calcHist([p], [0, 1, 2], None, [8] * 3, [0, 256] * 3).ravel() for p in patches]
    frames = frames_of([image], [0], device)
    boxes = tensor([[[x, y, x + 32, y + 32] for x, y in corners]], device)
    sampling = Sampling("rgb", (8, 8, 8), "flat", "box", 32)
    found = histograms(frames, boxes, sampling=sampling)
    close(found[0] * 1024, counts, 1e-3)
    distances = [cv2.compareHist(counts[0], c, cv2.HISTCMP_BHATTACHARYYA) for c in counts]
    close(1 - bhattacharyya(frames, boxes, found[:, 0], sampling=sampling)[0], np.square(distances))


def test_the_ring_holds_only_what_surrounds_the_box(device, backend):
    image = np.zeros((90, 120, 3), np.uint8)
    image[27:63, 42:78] = 128  # just over three times the box's area
    image[35:55, 50:70] = 255
    sampling = Sampling("rgb", (4, 1, 1), "flat", "ring", 24)
    boxes = tensor([[[50, 35, 70, 55]]], device)
    close(histograms(frames_of([image], [0], device), boxes, sampling=sampling), [[[0, 0, 1, 0]]])


def test_channel_order_makes_no_difference(device, backend):
    image, boxes = texture(4), tensor(random_boxes(5, 1, 6), device)
    rgb = histograms(frames_of([image], [0], device), boxes, sampling=SAMPLINGS[1])
    bgr = frames_of([image[..., ::-1].copy()], [0], device, bgr=True)
    close(histograms(bgr, boxes, sampling=SAMPLINGS[1]), rgb.cpu())


def test_a_small_budget_splits_the_targets_and_changes_nothing(device, monkeypatch):
    frames = frames_of([texture(0), texture(1)], [0, 1, 1, 0, 1], device)
    boxes, sampling = tensor(random_boxes(0, 5, 4), device), SAMPLINGS[0]
    model = histograms(frames, boxes, sampling=sampling)[:, 0]
    whole = bhattacharyya(frames, boxes, model, sampling=sampling)
    chunks, sample = [], histogram.sample
    monkeypatch.setattr(histogram, "sample", lambda f, *a: chunks.append(len(f)) or sample(f, *a))
    with using("torch", 2 * histogram.sampling_cost(frames, boxes, sampling=sampling)):
        close(bhattacharyya(frames, boxes, model, sampling=sampling), whole.cpu())
    assert chunks == [2, 2, 1]
