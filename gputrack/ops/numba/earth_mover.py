"""The Earth Mover's distance, with a target's boxes side by side in each vector."""

import numpy as np
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.numba.histogram import Code, encode, f32, place, read_bins, total
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, larger, load, smaller, store


@helper
def _cumulative(
    layout: np.ndarray, boxes: np.ndarray, points: np.ndarray, code: Code
) -> np.ndarray:
    """Return each box's three cumulative histograms as [3 * B, N], padded to whole vectors."""
    size, count = points.shape[1], code[1]
    at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
    parts, counts = np.empty((3, size), np.uint32), np.zeros(3 * count, f32)
    out = np.zeros((3 * count, (len(boxes) + LANES - 1) // LANES * LANES), f32)
    per_bin = f32(1 / count)
    for n in range(len(boxes)):
        place(layout, boxes[n], points, code, at, weight)
        read_bins(at, layout[5], code, bins)
        for p in range(size):
            # Floor division in a form that vectorises.
            joint = np.int32(bins[p])
            pair = np.int32((f32(joint) + f32(0.5)) * per_bin)
            hue = np.int32((f32(pair) + f32(0.5)) * per_bin)
            parts[0, p], parts[1, p] = hue, count + pair - hue * count
            parts[2, p] = 2 * count + joint - pair * count
        for p in range(size):
            for channel in range(3):
                counts[parts[channel, p]] += weight[p]
        scale = f32(1) / max(total(weight), f32(1e-12))
        for channel in range(3):
            running = f32(0)
            for b in range(channel * count, (channel + 1) * count):
                running += counts[b]
                out[b, n], counts[b] = running * scale, 0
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


def earth_mover(frames: Frames, boxes: Tensor, templates: Tensor, *, sampling: Sampling) -> Tensor:
    out = boxes.new_empty(*templates.shape[:2], boxes.shape[1])
    _earth_mover(frames, boxes, templates, *encode(sampling), out)
    return out
