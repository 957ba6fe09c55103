"""Edge points along the normals of many ellipses, with all of an ellipse's lines side by side."""

import numpy as np
from torch import Tensor

from gputrack.ops.contour import closeness, directions
from gputrack.ops.frames import Frames
from gputrack.ops.numba.runtime import byte_at, exact, helper, kernel, prange

f32 = np.float32


@exact
def _place(
    layout: np.ndarray,
    box: np.ndarray,
    circle: np.ndarray,
    spacing: float,
    rays: np.ndarray,
    at: np.ndarray,
) -> None:
    """Fill `at` [points * lines] with addresses, 0 outside the frame. `rays` is [4, lines]."""
    lines, points = circle.shape[1], len(at) // circle.shape[1]
    start, row, column = layout[0], layout[3], layout[4]
    last_y, last_x = f32(layout[1] - 1), f32(layout[2] - 1)
    half_x, half_y = (box[2] - box[0]) * f32(0.5), (box[3] - box[1]) * f32(0.5)
    middle_x, middle_y = box[0] + half_x, box[1] + half_y
    reach = max(np.sqrt(half_x * half_y) * f32(2 * spacing), f32(1))
    for k in range(lines):
        normal_x, normal_y = half_y * circle[0, k], half_x * circle[1, k]
        stride = reach / max(np.sqrt(normal_x * normal_x + normal_y * normal_y), f32(1e-12))
        rays[0, k], rays[1, k] = middle_x + half_x * circle[0, k], middle_y + half_y * circle[1, k]
        rays[2, k], rays[3, k] = normal_x * stride, normal_y * stride
    for i in range(points):
        along, first = f32(i - (points - 1) / 2), np.uint64(i * lines)
        for k in range(lines):
            x = np.floor(rays[0, k] + rays[2, k] * along)
            y = np.floor(rays[1, k] + rays[3, k] * along)
            inside = (x >= 0) & (x <= last_x) & (y >= 0) & (y <= last_y)
            address = start + np.int32(y) * row + np.int32(x) * column
            at[first + np.uint64(k)] = address if inside else 0


@helper
def _steps(at: np.ndarray, channel: int, lines: int, colors: np.ndarray, steps: np.ndarray) -> None:
    for p in range(len(at)):
        a, colors[p] = at[p], -1
        if a:
            colors[p] = byte_at(a) | byte_at(a + channel) << 8 | byte_at(a + 2 * channel) << 16
    outer = colors[lines:]
    for p in range(len(steps)):
        a, b = colors[p], outer[p]
        step = abs(f32(a & 255) - f32(b & 255)) + abs(f32(a >> 16) - f32(b >> 16))
        step += abs(f32(a >> 8 & 255) - f32(b >> 8 & 255))
        steps[p] = step if (a | b) >= 0 else f32(0)


@helper
def _gather(steps: np.ndarray, near: np.ndarray, threshold: float, out: np.ndarray) -> None:
    lines, least = np.uint64(len(out)), f32(threshold)
    for i in range(len(near)):
        weight, first = near[i], np.uint64(i) * lines
        for k in range(lines):
            p = first + k
            before, step, after = steps[p], steps[p + lines], steps[p + lines + lines]
            out[k] += weight if (step >= least) & (step > before) & (step >= after) else f32(0)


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
    lines = circle.shape[1]
    size = (len(near) + 3) * lines
    for t in prange(len(boxes)):
        rays, at = np.empty((4, lines), f32), np.empty(size, np.int64)
        colors, steps = np.empty(size, np.int32), np.empty(size - lines, f32)
        for n in range(boxes.shape[1]):
            _place(layouts[t], boxes[t, n], circle, spacing, rays, at)
            _steps(at, layouts[t, 5], lines, colors, steps)
            _gather(steps, near, threshold, out[t, n])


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
    out = boxes.new_zeros(*boxes.shape[:2], lines)
    circle, near = directions(lines, boxes.device), closeness(length, deviation, boxes.device)
    _edge_support(frames, boxes, circle, near, float(spacing), float(threshold), out)
    return out
