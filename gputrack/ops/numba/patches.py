"""Area-averaged patches, straight from the frame, 16 rows at a time.

The frame's rows are summed with a run of bytes in a vector's lanes. After a transpose the lanes
hold the 16 rows, so that summing along them is vectorised too. Edges are placed to 2^-14 of a
pixel, which is as fine as float32 places a box a thousand pixels into a frame.
"""

from typing import Any

import numpy as np

from gputrack.ops.numba.lanes import address_of, copy_byte, floor
from gputrack.ops.numba.runtime import helper, inlined
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    fill,
    keep,
    lane_numbers,
    larger,
    load,
    point,
    prefetch,
    scratch,
    smaller,
    store,
)
from gputrack.ops.numba.tiles import (
    RUN,
    TILE,
    pack_weights,
    store_sums,
    transpose_sums,
    weigh_rows,
)

# The weight of a whole pixel, and the most that a footprint's may add up to.
_UNIT, _HEAVIEST = 2**14, 2**23


@inlined
def padded(side: int) -> int:
    """Round a length up to whole vectors."""
    return (side + LANES - 1) & -LANES


@helper
def _footprint(low: Any, high: Any, side: int, limit: int) -> tuple[float, float, int]:
    """Along one axis: the step between samples, their width, and the pixels that one may touch."""
    step = (np.float64(high) - low) / side
    step = step if step > 0 else 0.0
    width = min(max(step, 1.0), float(limit))
    return step, width, min(int(np.ceil(width)) + 1, limit)


@helper
def _weigh(
    low: Any, step: float, width: float, taps: int, pitch: int, limit: int, out: Floats
) -> tuple[int, float]:
    """Fill `out` [1 + taps, pitch] with each sample's first pixel, and its whole-number weights.

    Returns the pixel that those count from, and the sum of a sample's weights. Starts never go
    back, and a NaN leaves them at 0: every read stays inside the frame.
    """
    start, last = low + (step - width) / 2, max(limit - taps, 0)
    origin = int(min(start, float(last))) if start > 0 else 0
    unit = min(_UNIT, _HEAVIEST // taps)
    total = np.floor(width * unit + 0.5)
    for i in range(0, pitch, LANES):
        starts = larger((lane_numbers() + i) * step + (start - origin), 0)
        starts = smaller(starts, limit - width - origin)
        first = smaller(floor(starts), last - origin)
        store(out, i, first)
        begin = floor((starts - first) * unit + 0.5)
        for k in range(1, taps + 1):
            weight = larger(smaller(begin + total, unit) - larger(begin, 0), 0)
            store(out, k * pitch + i, weight)
            begin -= unit
    return origin, total


@helper
def _sum_rows(
    at: int,
    count: int,
    row: int,
    down: Floats,
    rows: int,
    pairs: int,
    pitch: int,
    tiles: Floats,
    out: Floats,
) -> None:
    """Sum `count` bytes at `at` for up to 16 `rows` of samples -> `out` [count, 16]."""
    # The processor does not foresee the rows: each lies in a page of its own.
    for y in range(int(down[0]), int(down[rows - 1]) + 2 * pairs):
        prefetch(at + y * row)
        prefetch(at + y * row + RUN)
    for wanted in range(0, count, RUN):
        # The last run overlaps the one before, so that no byte past the end is read.
        x = min(wanted, count - RUN)
        soon = min(2 * RUN, count - 1 - x)
        for j in range(rows):
            address, zero = at + x + int(down[j]) * row, fill(0)
            sums = zero, zero, zero, zero
            for k in range(1, pairs + 1):
                prefetch(address + soon)
                prefetch(address + row + soon)
                sums = weigh_rows(sums, address, address + row, fill(down[k * pitch + j]))
                address += 2 * row
            store_sums(tiles, j, sums)
        transpose_sums(tiles, point(out, x * LANES))


@helper
def _repack(layout: Any, left: int, top: int, width: int, height: int, out: int) -> None:
    """Copy pixels to the address `out` as RGB triples, for frames too narrow or too scattered."""
    for y in range(height):
        for x in range(width):
            at = layout[0] + min(top + y, layout[1] - 1) * layout[3]
            at += min(left + x, layout[2] - 1) * layout[4]
            for c in range(3):
                copy_byte(at + c * layout[5], out + (y * width + x) * 3 + c)


@helper
def cut(layout: Any, x1: Any, y1: Any, x2: Any, y2: Any, side: int, out: Floats) -> None:
    """Fill `out` [3, side, padded(side)] with a region's patch in 0..1, transposed: [c, x, y]."""
    height, width, row, column, channel = layout[1], layout[2], layout[3], layout[4], layout[5]
    step_x, wide, taps = _footprint(x1, x2, side, width)
    step_y, tall, pairs = _footprint(y1, y2, side, height)
    pairs, pitch = (pairs + 1) >> 1, padded(side)
    tables = scratch((2 + taps + 2 * pairs) * pitch)
    across, down = point(tables, 0), point(tables, (1 + taps) * pitch)
    left, total_x = _weigh(x1, step_x, wide, taps, pitch, width, across)
    top, total_y = _weigh(y1, step_y, tall, 2 * pairs, pitch, height, down)
    for k in range(1, pairs + 1):
        for i in range(0, pitch, LANES):
            at = 2 * k * pitch + i
            store(down, k * pitch + i, pack_weights(load(down, at - pitch), load(down, at)))

    # Interleaved pixels are summed as one run of bytes, and planes as three.
    count, start = int(across[side - 1]) + taps, layout[0] + top * row
    interleaved = (abs(channel) == 1) & (column >= 3) & (column <= 4)
    direct = (interleaved | (column == 1)) & (width * column > RUN) & (2 * pairs <= height)
    depth = 0 if direct else int(down[side - 1]) + 2 * pairs
    used = 4 * TILE + (4 * count + 3 * RUN) * LANES
    room = scratch(used + (count + RUN) * depth)
    if not direct:
        width = count + RUN
        start = address_of(point(room, used))
        _repack(layout, left, top, width, depth, start)
        left, row, column, channel, interleaved = 0, 3 * width, 3, 1, True
    runs, red, tail = (1, 1 - channel, 3) if interleaved else (3, 0, 1)
    size = max((count - 1) * column + tail, RUN)
    begin = min(left * column, (width - 1) * column + tail - size)
    start, gap = start + begin - red, (channel if interleaved else size) * LANES
    tiles, scale = point(room, 0), 1 / (255 * total_x * total_y)
    lines = point(room, 4 * TILE + (left * column - begin + red) * LANES)
    clear(tiles, 4 * TILE)
    for j in range(0, side, LANES):
        for c in range(runs):
            rows, to = min(side - j, LANES), point(room, 4 * TILE + c * size * LANES)
            _sum_rows(start + c * channel, size, row, point(down, j), rows, pairs, pitch, tiles, to)
        for i in range(side):
            r = g = b = fill(0)
            at = int(across[i]) * column * LANES
            for k in range(1, taps + 1):
                weight = fill(across[k * pitch + i])
                r += load(lines, at) * weight
                g += load(lines, at + gap) * weight
                b += load(lines, at + 2 * gap) * weight
                at += column * LANES
            store(out, i * pitch + j, r * scale)
            store(out, (side + i) * pitch + j, g * scale)
            store(out, (2 * side + i) * pitch + j, b * scale)
    keep(tables)
    keep(room)
