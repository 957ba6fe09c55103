"""Crops straight from the frame, channels-last."""

from typing import Any

import numpy as np
from torch import Tensor

from gputrack.ops.crops import within
from gputrack.ops.frames import Frames
from gputrack.ops.numba.patches import cut, padded
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import LANES, Floats, keep, point, row_of, scratch
from gputrack.ops.numba.tiles import TILE, transpose


@helper
def _crop(
    layout: Any, region: Floats, color: np.ndarray, inside: np.ndarray, out: np.ndarray
) -> None:
    side, flat = len(out), point(out, 0)
    pitch = padded(side)
    room = scratch(3 * TILE + (3 * side + LANES) * pitch)
    rows, rgb = point(room, 0), point(room, 3 * TILE)
    cut(layout, region[0], region[1], region[2], region[3], side, rgb)
    # The patch comes transposed, and is turned back a tile at a time.
    for left in range(0, side, LANES):
        for top in range(0, side, LANES):
            for c in range(3):
                tile = point(rgb, (c * side + left) * pitch + top)
                transpose(tile, pitch, point(rows, c * TILE), LANES)
            for j in range(min(LANES, side - top)):
                to = ((top + j) * side + left) * 3
                for i in range(min(LANES, side - left)):
                    for c in range(3):
                        flat[to + 3 * i + c] = rows[c * TILE + j * LANES + i]
    keep(room)
    for y in range(side):
        if not (inside[1, y] and inside[0, 0] and inside[0, -1]):
            for x in range(side):
                if not (inside[1, y] and inside[0, x]):
                    out[y, x, 0], out[y, x, 1], out[y, x, 2] = color[0], color[1], color[2]


@kernel
def _crops(
    layouts: np.ndarray,
    regions: np.ndarray,
    colors: np.ndarray,
    inside: np.ndarray,
    out: np.ndarray,
) -> None:
    for t in prange(len(regions)):
        _crop(row_of(layouts, t), row_of(regions, t), colors[t], inside[t], out[t])


def crops(frames: Frames, regions: Tensor, colors: Tensor, *, side: int) -> Tensor:
    out = regions.new_empty(len(regions), side, side, 3)
    _crops(frames, regions, colors, within(frames, regions, side), out)
    return out.movedim(-1, 1)
