"""The Earth Mover's distance, with a target's boxes side by side in each vector."""

import numpy as np
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import grid
from gputrack.ops.numba.histogram import Code, f32, hsv_bins
from gputrack.ops.numba.lanes import divide, load_channel, pixel_index, read_colors, store_addresses
from gputrack.ops.numba.runtime import exact, helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, if_above, larger, load, smaller, store


@exact
def _place(
    layout: np.ndarray,
    corners: np.ndarray,
    n: int,
    points: np.ndarray,
    at: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Fill addresses and weights [P, LANES] for the boxes from `n` on, of `corners` [4, N]."""
    width = corners.shape[1]
    x1, y1 = load(corners, n), load(corners, width + n)
    half_x = (load(corners, 2 * width + n) - x1) * 0.5
    half_y = (load(corners, 3 * width + n) - y1) * 0.5
    for p in range(points.shape[1]):
        x = pixel_index(x1 + half_x, half_x, fill(points[0, p]))
        y = pixel_index(y1 + half_y, half_y, fill(points[1, p]))
        store(weight, p * LANES, store_addresses(at, p * LANES, x, y, layout))


@helper
def _cumulative(
    layout: np.ndarray, boxes: np.ndarray, points: np.ndarray, code: Code
) -> np.ndarray:
    """Return each box's three cumulative histograms as [3 * B, N], padded to whole vectors."""
    size, count = points.shape[1] * LANES, code[1]
    width = (len(boxes) + LANES - 1) // LANES * LANES
    at, colors = np.empty(size, np.int64), np.empty(size, np.uint32)
    weight, bins = np.empty(size, f32), np.empty(3 * size, f32)
    corners, out = np.empty((4, width), f32), np.empty((3 * count, width), f32)
    for n in range(width):
        for i in range(4):
            corners[i, n] = boxes[min(n, len(boxes) - 1), i]
    for n in range(0, width, LANES):
        _place(layout, corners, n, points, at, weight)
        read_colors(at, layout[5], colors)
        mass = fill(0)
        for p in range(0, size, LANES):
            red, green = load_channel(colors, p, 0), load_channel(colors, p, 1)
            hue, saturation, value = hsv_bins(red, green, load_channel(colors, p, 2), code)
            store(bins, p, hue)
            store(bins, size + p, saturation)
            store(bins, 2 * size + p, value)
            mass += load(weight, p)
        scale = divide(fill(1), larger(mass, fill(1)))
        for b in range(count):
            edge, hue, saturation, value = fill(b + 1), fill(0), fill(0), fill(0)
            for p in range(0, size, LANES):
                each = load(weight, p)
                hue = if_above(edge, load(bins, p), hue + each, hue)
                saturation = if_above(edge, load(bins, size + p), saturation + each, saturation)
                value = if_above(edge, load(bins, 2 * size + p), value + each, value)
            store(out, b * width + n, hue * scale)
            store(out, (count + b) * width + n, saturation * scale)
            store(out, (2 * count + b) * width + n, value * scale)
    return out


@helper
def _distances(seen: np.ndarray, template: np.ndarray, out: np.ndarray) -> None:
    count, width = template.shape[1], seen.shape[1]
    wanted, work = np.empty(3 * count, f32), np.empty(width, f32)
    for channel in range(3):
        running = f32(0)
        for b in range(count):
            running += template[channel, b]
            wanted[channel * count + b] = running
    for n in range(0, width, LANES):
        # The median is one of the flows, so trying each finds the least work without a sort.
        least = fill(np.inf)
        for c in range(count):
            offset, around = load(seen, c * width + n) - wanted[c], fill(0)
            for b in range(count):
                flow = load(seen, b * width + n) - wanted[b] - offset
                around += larger(flow, flow * f32(-1))
            least = smaller(least, around)
        for b in range(count, 3 * count):
            flow = load(seen, b * width + n) - wanted[b]
            least += larger(flow, flow * f32(-1))
        store(work, n, least)
    for n in range(len(out)):
        out[n] = work[n] / 3 if seen[count - 1, n] > 0.5 else count


@kernel
def _earth_mover(
    layouts: np.ndarray,
    boxes: np.ndarray,
    templates: np.ndarray,
    points: np.ndarray,
    code: Code,
    out: np.ndarray,
) -> None:
    for t in prange(len(boxes)):
        seen = _cumulative(layouts[t], boxes[t], points, code)
        for k in range(templates.shape[1]):
            _distances(seen, templates[t, k], out[t, k])


def earth_mover(
    frames: Frames, boxes: Tensor, templates: Tensor, *, bins: int, side: int
) -> Tensor:
    out = boxes.new_empty(*templates.shape[:2], boxes.shape[1])
    _earth_mover(
        frames, boxes, templates, grid("box", side, boxes.device), (1, bins, bins, bins, 0), out
    )
    return out


@kernel
def _marginals(
    layouts: np.ndarray, boxes: np.ndarray, points: np.ndarray, code: Code, out: np.ndarray
) -> None:
    for t in prange(len(boxes)):
        seen = _cumulative(layouts[t], boxes[t], points, code)
        for n in range(out.shape[1]):
            for b in range(len(seen)):
                out[t, n, b] = seen[b, n] - seen[b - 1, n] if b % code[1] else seen[b, n]


def marginals(frames: Frames, boxes: Tensor, *, bins: int, side: int) -> Tensor:
    out = boxes.new_empty(*boxes.shape[:2], 3 * bins)
    _marginals(frames, boxes, grid("box", side, boxes.device), (1, bins, bins, bins, 0), out)
    return out.unflatten(2, (3, bins))
