import itertools
import math

import numpy as np

from gputrack.ops.contour import border_contrast, edge_support
from tests.ops.support import close, frames_of, random_boxes, tensor, texture


def literal_steps(image, box, angle, length, spacing):
    center, half = (box[:2] + box[2:]) / 2, (box[2:] - box[:2]) / 2
    offset = half * [math.cos(angle), math.sin(angle)]
    normal = offset / half**2  # the gradient of the ellipse's equation
    stride = normal / np.linalg.norm(normal) * max(spacing * math.sqrt(4 * half.prod()), 1)
    colors = []
    for i in range(length + 1):
        x, y = center + offset + (i - length / 2) * stride
        inside = 0 <= x < image.shape[1] and 0 <= y < image.shape[0]
        colors.append(image[int(y), int(x)].astype(int) if inside else None)
    return [
        0 if a is None or b is None else abs(a - b).sum() for a, b in itertools.pairwise(colors)
    ]


def literal_lines(image, boxes, lines, length):
    angles = (np.arange(lines) + 0.5) * 2 * math.pi / lines
    return [[literal_steps(image, b.astype(float), a, length, 0.05) for a in angles] for b in boxes]


def test_edge_support_against_the_literal_sum(device, backend):
    image, boxes = texture(0, blur=1.5), random_boxes(1, 1, 12)
    expected = [
        [
            sum(
                math.exp(-((i - 4) ** 2) / (2 * 1.5**2))
                for i in range(1, 8)
                if line[i] >= 60 and line[i - 1] < line[i] >= line[i + 1]
            )
            for line in box
        ]
        for box in literal_lines(image, boxes[0], 11, 9)
    ]
    frames, boxes = frames_of([image], [0], device), tensor(boxes, device)
    found = edge_support(
        frames, boxes, lines=11, length=7, spacing=0.05, threshold=60, deviation=1.5
    )
    close(found[0], expected)
    assert 0.2 < np.mean(expected) < 2


def test_border_contrast_against_the_literal_mean(device):
    image, boxes = texture(2), random_boxes(3, 1, 8)
    expected = np.minimum(np.max(literal_lines(image, boxes[0], 10, 3), 2) / 70, 1).mean(1)
    frames, boxes = frames_of([image], [0], device), tensor(boxes, device)
    close(border_contrast(frames, boxes, lines=10, length=3, spacing=0.05, full=70)[0], expected)
