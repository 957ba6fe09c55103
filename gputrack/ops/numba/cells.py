"""Each window's cells and their bins, straight from the frame."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.numba.lanes import floor, store_whole
from gputrack.ops.numba.patches import cut, padded
from gputrack.ops.numba.runtime import exact, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    fill,
    larger,
    load,
    point,
    row_of,
    scratch,
    smaller,
)
from gputrack.ops.numba.tiles import transpose

f32 = np.float32


def flags(active: Tensor | None, like: Tensor) -> Tensor | np.ndarray:
    """Return bool [T] for a kernel: `active`, or true for every row of `like`."""
    return _all_true(like.shape[0]) if active is None else active


@lru_cache(maxsize=64)
def _all_true(count: int) -> np.ndarray:
    return np.ones(count, bool)


@exact
def _axes_of(layout: Any, box: Floats, window: Floats, n: int, out: Floats) -> None:
    side = np.sqrt((box[2] - box[0]) * (box[3] - box[1]))
    for axis in range(2):
        half, limit = (box[axis + 2] - box[axis]) / f32(2), layout[2 - axis]
        for i in range(n):
            place = window[axis] + (window[axis + 2] - window[axis]) * f32((i + 0.5) / n)
            offset = abs(place - (box[axis + 2] - half))
            out[axis * n + i] = (offset - half) / side
            out[(2 + axis) * n + i] = (offset / half) * (offset / half)
            out[(4 + axis) * n + i] = f32((place >= 0) & (place < limit))


@kernel
def _cell_axes(
    layouts: np.ndarray, boxes: np.ndarray, windows: np.ndarray, out: np.ndarray
) -> None:
    for t in prange(len(boxes)):
        box, window = row_of(boxes, t), row_of(windows, t)
        _axes_of(row_of(layouts, t), box, window, out.shape[3], row_of(out, t))


def cell_axes(frames: Frames, boxes: Tensor, windows: Tensor, cells: int) -> Tensor:
    out = boxes.new_empty(len(boxes), 3, 2, cells)
    _cell_axes(frames, boxes, windows, out)
    return out


@kernel
def _cell_colors(
    layouts: np.ndarray,
    windows: np.ndarray,
    active: np.ndarray,
    levels: int,
    rgb: np.ndarray,
    bins: np.ndarray,
) -> None:
    n, pitch = rgb.shape[2], padded(rgb.shape[2])
    room = scratch(3 * n * pitch)
    for t in prange(len(windows)):
        patch, box, out = point(room, 0), row_of(windows, t), row_of(rgb, t)
        if not active[t]:
            clear(out, 3 * n * n)
            clear(row_of(bins, t), n * n)
            continue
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
    frames: Frames, windows: Tensor, active: Tensor | None = None, *, cells: int, levels: int
) -> tuple[Tensor, Tensor]:
    rgb = windows.new_empty(len(windows), 3, cells, cells)
    bins = windows.new_empty(len(windows), cells, cells, dtype=torch.int32)
    _cell_colors(frames, windows, flags(active, windows), levels, rgb, bins)
    return rgb, bins
