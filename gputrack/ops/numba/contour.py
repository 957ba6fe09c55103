"""Edge points along the normals of many ellipses, with all of an ellipse's lines side by side."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from gputrack.ops.contour import closeness, directions
from gputrack.ops.frames import Frames
from gputrack.ops.numba.lanes import (
    divide,
    load_channel,
    pixel_index,
    read_colors,
    store_addresses,
    whole_vectors,
)
from gputrack.ops.numba.runtime import exact, helper, inlined, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, if_above, larger, load, root, store

f32 = np.float32


@exact
def _place(
    layout: np.ndarray,
    box: np.ndarray,
    circle: np.ndarray,
    spacing: float,
    at: np.ndarray,
    inside: np.ndarray,
) -> None:
    """Fill the addresses `at` [points * lines], and `inside` with 1 for those in the frame."""
    lines, points = circle.shape[1], len(at) // circle.shape[1]
    half_x, half_y = (box[2] - box[0]) * f32(0.5), (box[3] - box[1]) * f32(0.5)
    reach = fill(max(np.sqrt(half_x * half_y) * f32(2 * spacing), f32(1)))
    for k in range(0, lines, LANES):
        cos, sin = load(circle, k), load(circle, lines + k)
        normal_x, normal_y = cos * half_y, sin * half_x
        stride = divide(reach, larger(root(normal_x * normal_x + normal_y * normal_y), fill(1e-12)))
        edge_x, edge_y = cos * half_x + (box[0] + half_x), sin * half_y + (box[1] + half_y)
        for i in range(points):
            along, p = fill(i - (points - 1) / 2), i * lines + k
            x = pixel_index(edge_x, normal_x * stride, along)
            y = pixel_index(edge_y, normal_y * stride, along)
            store(inside, p, store_addresses(at, p, x, y, layout))


@inlined
def _step(colors: np.ndarray, inside: np.ndarray, p: int, q: int) -> Any:
    step = fill(0)
    for channel in range(3):
        a, b = load_channel(colors, p, channel), load_channel(colors, q, channel)
        step += larger(a - b, b - a)
    return step * load(inside, p) * load(inside, q)


@helper
def _gather(
    colors: np.ndarray, inside: np.ndarray, near: np.ndarray, threshold: float, out: np.ndarray
) -> None:
    lines = len(out)
    for k in range(0, lines, LANES):
        before = step = total = fill(0)
        for i in range(len(near) + 2):
            after = _step(colors, inside, i * lines + k, (i + 1) * lines + k)
            if i >= 2:
                peak = if_above(step, before, total + near[i - 2], total)
                total = if_above(larger(after, fill(threshold)), step, total, peak)
            before, step = step, after
        store(out, k, total)


@kernel
def _edge_support(
    layouts: np.ndarray,
    boxes: np.ndarray,
    circle: np.ndarray,
    near: np.ndarray,
    spacing: float,
    threshold: float,
    out: np.ndarray,
) -> None:
    size = (len(near) + 3) * circle.shape[1]
    for t in prange(len(boxes)):
        at, colors, inside = (
            np.empty(size, np.int64),
            np.empty(size, np.uint32),
            np.empty(size, f32),
        )
        for n in range(boxes.shape[1]):
            _place(layouts[t], boxes[t, n], circle, spacing, at, inside)
            read_colors(at, layouts[t, 5], colors)
            _gather(colors, inside, near, threshold, out[t, n])


def edge_support(
    frames: Frames,
    boxes: Tensor,
    *,
    lines: int,
    length: int,
    spacing: float,
    threshold: float,
    deviation: float,
) -> Tensor:
    out = boxes.new_empty(*boxes.shape[:2], whole_vectors(lines))
    circle = pad(directions(lines, boxes.device), (0, out.shape[2] - lines))
    near = closeness(length, deviation, boxes.device)
    _edge_support(frames, boxes, circle, near, float(spacing), float(threshold), out)
    return out[..., :lines]
