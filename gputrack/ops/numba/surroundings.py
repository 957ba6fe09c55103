"""Sampling and looking up in one pass over each box."""

import numpy as np
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import Sampling
from gputrack.ops.numba.histogram import Code, encode, place, read_bins, total
from gputrack.ops.numba.runtime import kernel, prange
from gputrack.ops.surroundings import RARE

f32 = np.float32


@kernel
def _belonging(
    layouts: np.ndarray,
    boxes: np.ndarray,
    colors: np.ndarray,
    points: np.ndarray,
    code: Code,
    out: np.ndarray,
) -> None:
    size = points.shape[1]
    for t in prange(len(boxes)):
        at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
        layout, own, other = layouts[t], colors[t, 0], colors[t, 1]
        for n in range(boxes.shape[1]):
            box = (boxes[t, n, 0], boxes[t, n, 1], boxes[t, n, 2], boxes[t, n, 3])
            place(layout, box, points, code, at, weight)
            read_bins(at, layout[5], code, bins)
            result = f32(0)
            for p in range(size):
                result += weight[p] * own[bins[p]] / (own[bins[p]] + other[bins[p]] + f32(RARE))
            out[t, n] = result / max(total(weight), f32(1e-12))


def belonging(frames: Frames, boxes: Tensor, colors: Tensor, *, sampling: Sampling) -> Tensor:
    out = boxes.new_empty(boxes.shape[:2])
    _belonging(frames, boxes, colors, *encode(sampling), out)
    return out
