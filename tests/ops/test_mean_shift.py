import numpy as np
import pytest
import torch

from gputrack.ops.climb import climb
from gputrack.ops.histogram import Sampling, histograms
from gputrack.ops.mean_shift import mean_shift
from tests.ops.support import close, frames_of, grid_pixels, random_boxes, tensor, texture

SAMPLING = Sampling("rgb", (16, 16, 16), "epanechnikov", "ellipse", 16)


def literal(image, box, model, iterations, tolerance):
    box = box.astype(float)
    for steps in range(1, iterations + 1):  # noqa: B007
        points = [
            (u, v, r // 16 * 256 + g // 16 * 16 + b // 16)
            for u, v, (r, g, b) in grid_pixels(image, box, 16)
            if u * u + v * v < 1
        ]
        candidate = np.zeros(4096)
        for u, v, index in points:
            candidate[index] += 1 - u * u - v * v
        candidate /= candidate.sum()
        weights = [np.sqrt(model[index] / candidate[index]) for *_, index in points]
        shift = np.average([p[:2] for p in points], 0, weights) * (box[2:] - box[:2]) / 2
        box += np.tile(shift, 2)
        if np.hypot(*shift) < tolerance:
            break
    return box, steps


@pytest.mark.parametrize(("iterations", "tolerance"), [(1, 0.0), (3, 0.0), (20, 0.5)])
def test_against_the_literal_iteration(device, backend, iterations, tolerance):
    image, truth = texture(0, blur=6), random_boxes(1, 4, 1)
    frames = frames_of([image], [0] * 4, device)
    model = histograms(frames, tensor(truth, device), sampling=SAMPLING)[:, 0]
    starts = truth + np.float32([[2.3, -1.1] * 2, [-3.2, 0.4] * 2, [0.1, 0.2] * 2])
    found, steps = mean_shift(
        frames,
        tensor(starts, device),
        model,
        sampling=SAMPLING,
        iterations=iterations,
        tolerance=tolerance,
    )
    for t, row in enumerate(starts):
        expected = [literal(image, b, model[t].cpu().numpy(), iterations, tolerance) for b in row]
        close(found[t], [box for box, _ in expected], 1e-3)
        assert steps[t].tolist() == [number for _, number in expected]


def test_it_climbs_to_a_target_and_stays_put_without_one(device, backend):
    image = np.zeros((90, 120, 3), np.uint8)
    image[30:60, 40:70] = texture(2, 30, 30, 5) | 64
    frames, truth = frames_of([image], [0], device), [40, 30, 70, 60]
    model = histograms(frames, tensor([[truth]], device), sampling=SAMPLING)[:, 0]
    starts = [[50, 22, 80, 52], [85, 5, 115, 35], [300, 5, 330, 35]]
    boxes = tensor([starts], device)
    found, steps = mean_shift(frames, boxes, model, sampling=SAMPLING, iterations=20, tolerance=0.1)
    close(found[0, 0], truth, 1.5)
    close(found[0, 1:], starts[1:])
    assert steps[0, 1:].tolist() == [1, 1] and boxes[0].tolist() == starts


def test_greedy_ascent_stops_at_the_peak_at_the_cap_and_on_a_plateau(device):
    def score(boxes):
        return -(boxes[..., :2] - tensor([10, 20], device)).square().sum(2).clamp(max=900)

    starts = tensor([[[4, 24, 9, 29], [30, 20, 35, 25], [90, 90, 95, 95]]], device)
    found = climb(score, starts, torch.full_like(starts[..., 0], 2), 4)
    close(found[0], [[10, 20, 15, 25], [22, 20, 27, 25], [90, 90, 95, 95]])
