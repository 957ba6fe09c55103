"""Each window's cells and their bins, straight from the frame."""

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.numba.lanes import floor, store_whole
from gputrack.ops.numba.patches import cut, padded
from gputrack.ops.numba.runtime import exact, helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, larger, load, point, row_of, scratch, smaller
from gputrack.ops.numba.tiles import transpose

f32 = np.float32


@helper
def spread(axes: np.ndarray) -> np.ndarray:
    """One target's `cell_axes` [3, 2, n] -> its `Layout` [3, n x n]."""
    n = axes.shape[2]
    out = np.empty((3, n, n), f32)
    for y in range(n):
        beyond, radius, inside = axes[0, 1, y], axes[1, 1, y], axes[2, 1, y]
        for x in range(n):
            out[0, y, x] = max(axes[0, 0, x], beyond)
            out[1, y, x] = axes[1, 0, x] + radius
            out[2, y, x] = axes[2, 0, x] * inside
    return out.reshape(3, n * n)


@exact
def _axes_of(layout: np.ndarray, box: np.ndarray, window: np.ndarray, out: np.ndarray) -> None:
    n, side = out.shape[2], np.sqrt((box[2] - box[0]) * (box[3] - box[1]))
    for axis in range(2):
        half, limit = (box[axis + 2] - box[axis]) / f32(2), layout[2 - axis]
        for i in range(n):
            place = window[axis] + (window[axis + 2] - window[axis]) * f32((i + 0.5) / n)
            offset = abs(place - (box[axis + 2] - half))
            out[0, axis, i] = (offset - half) / side
            out[1, axis, i] = (offset / half) * (offset / half)
            out[2, axis, i] = (place >= 0) & (place < limit)


@kernel
def _cell_axes(
    layouts: np.ndarray, boxes: np.ndarray, windows: np.ndarray, out: np.ndarray
) -> None:
    for t in prange(len(boxes)):
        _axes_of(layouts[t], boxes[t], windows[t], out[t])


def cell_axes(frames: Frames, boxes: Tensor, windows: Tensor, cells: int) -> Tensor:
    out = boxes.new_empty(len(boxes), 3, 2, cells)
    _cell_axes(frames, boxes, windows, out)
    return out


@kernel
def _cell_colors(
    layouts: np.ndarray, windows: np.ndarray, levels: int, rgb: np.ndarray, bins: np.ndarray
) -> None:
    n, pitch = rgb.shape[2], padded(rgb.shape[2])
    room = scratch(3 * n * pitch)
    for t in prange(len(windows)):
        patch, box, out = point(room, 0), row_of(windows, t), row_of(rgb, t)
        cut(row_of(layouts, t), box[0], box[1], box[2], box[3], n, patch)
        for c in range(3):
            for across in range(0, n, LANES):
                for down in range(0, n, LANES):
                    x, y = min(across, n - LANES), min(down, n - LANES)
                    tile = point(patch, (c * n + x) * pitch + y)
                    transpose(tile, pitch, point(out, (c * n + y) * n + x), n)
        for wanted in range(0, n * n, LANES):
            at, code = min(wanted, n * n - LANES), fill(0)
            for c in range(3):
                level = floor((load(out, c * n * n + at) * 255 + 0.5) * (levels / 256))
                code = code * levels + smaller(larger(level, 0), levels - 1)
            store_whole(row_of(bins, t), at, code)


def cell_colors(
    frames: Frames, windows: Tensor, *, cells: int, levels: int
) -> tuple[Tensor, Tensor]:
    rgb = windows.new_empty(len(windows), 3, cells, cells)
    bins = windows.new_empty(len(windows), cells, cells, dtype=torch.int32)
    _cell_colors(frames, windows, levels, rgb, bins)
    return rgb, bins
