"""Sampling and looking up in one pass over each box."""

from typing import Any

import numpy as np
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.numba.cells import flags
from gputrack.ops.numba.histogram import Code, encode, place, read_bins
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    fill,
    lane_sum,
    load,
    point,
    row_of,
    scratch,
)
from gputrack.ops.surroundings import RARE

f32 = np.float32


@helper
def _mean(bins: Any, weight: Floats, size: int, own: Floats, other: Floats, found: Floats) -> Any:
    for p in range(size):
        found[p], found[size + p] = own[bins[p]], other[bins[p]]
    shares = total = fill(0)
    for p in range(0, size, LANES):
        shares += load(weight, p) * load(found, p) / (load(found, p) + load(found, size + p) + RARE)
        total += load(weight, p)
    return lane_sum(shares) / max(lane_sum(total), f32(1e-12))


@kernel
def _belonging(
    layouts: np.ndarray,
    boxes: np.ndarray,
    colors: np.ndarray,
    active: np.ndarray,
    points: np.ndarray,
    code: Code,
    out: np.ndarray,
) -> None:
    size = points.shape[1]
    at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
    found = scratch(2 * size)
    for t in prange(len(boxes)):
        own, other, results = (
            row_of(colors, t),
            point(colors, (2 * t + 1) * colors.shape[2]),
            row_of(out, t),
        )
        clear(results, boxes.shape[1])
        for n in range(boxes.shape[1] if active[t] else 0):
            box = point(row_of(boxes, t), 4 * n)
            place(layouts[t], (box[0], box[1], box[2], box[3]), points, code, at, weight)
            read_bins(at, layouts[t, 5], code, bins)
            results[n] = _mean(point(bins, 0), point(weight, 0), size, own, other, point(found, 0))


def belonging(
    frames: Frames,
    boxes: Tensor,
    colors: Tensor,
    active: Tensor | None = None,
    *,
    sampling: Sampling,
) -> Tensor:
    out = boxes.new_empty(boxes.shape[:2])
    _belonging(frames, boxes, colors, flags(active, boxes), *encode(sampling), out)
    return out
