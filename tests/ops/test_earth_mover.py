import cv2
import numpy as np
import pytest
from scipy.optimize import linprog

from gputrack.ops.earth_mover import circle_distance, earth_mover, line_distance, marginals
from tests.ops.support import close, frames_of, random_boxes, tensor, texture


def transport(p, q, circular):
    """(7-9) as the linear programme that they state."""
    size = len(p)
    cost = abs(np.arange(size)[:, None] - np.arange(size))
    if circular:
        cost = np.minimum(cost, size - cost)
    sent, received = np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))
    mass = min(p.sum(), q.sum())
    limits = np.vstack([sent, received]), np.concatenate([p, q])
    return linprog(cost.ravel(), *limits, np.ones((1, size**2)), [mass]).fun / mass


@pytest.mark.parametrize("size", [2, 7, 10])
def test_closed_forms_solve_the_linear_programme(device, size):
    pairs = np.random.default_rng(size).dirichlet([0.4] * size, (8, 2))
    difference = tensor(pairs[:, 0] - pairs[:, 1], device)
    close(line_distance(difference), [transport(p, q, False) for p, q in pairs])
    close(circle_distance(difference), [transport(p, q, True) for p, q in pairs])


def test_marginals_are_the_histograms_of_opencv(device, backend):
    image = texture(0)
    hsv = cv2.cvtColor(image[10:50, 20:60].astype(np.float32), cv2.COLOR_RGB2HSV)
    tops = [360, 1.0001, 256]
    expected = [np.histogram(hsv[..., c], 10, (0, tops[c]))[0] / 1600 for c in range(3)]
    frames, boxes = frames_of([image], [0], device), tensor([[[20, 10, 60, 50]]], device)
    found = marginals(frames, boxes, bins=10, side=40)
    close(found[0, 0], expected, 0.01)  # floating point may tip a colour on a bin's edge


@pytest.mark.parametrize("size", [7, 10])
def test_distances_of_boxes_to_templates(device, backend, size):
    frames, boxes = frames_of([texture(1)], [0, 0], device), tensor(random_boxes(2, 2, 19), device)
    boxes[1, 0] += 500
    templates = np.random.default_rng(0).dirichlet([0.5] * size, (2, 2, 3))
    found = earth_mover(frames, boxes, tensor(templates, device), bins=size, side=9)
    seen = marginals(frames, boxes, bins=size, side=9).double().cpu().numpy()
    for t, k, n in [(0, 0, 0), (0, 1, 7), (1, 0, 15), (1, 1, 16), (1, 1, 18)]:
        parts = [transport(seen[t, n, c], templates[t, k, c], c == 0) for c in range(3)]
        close(found[t, k, n], np.mean(parts), 1e-4)
    assert found[1, :, 0].tolist() == [size, size]
