"""Area-averaged patches, straight from the frame, 16 rows at a time.

The frame's rows are summed with a run of bytes in a vector's lanes. After a transpose the lanes
hold the 16 rows, so that summing along them is vectorised too.
"""

import numpy as np

from gputrack.ops.numba.runtime import byte_at, helper, inlined
from gputrack.ops.numba.simd import (
    LANES,
    fill,
    load,
    load_bytes,
    prefetch,
    scratch,
    store,
    store_transposed,
)

f32, u64 = np.float32, np.uint64


@helper
def _taps(low: float, high: float, side: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first pixel [side] and the weights [side, taps] of each sample along one axis."""
    step = (np.float64(high) - low) / side
    width = min(step, limit) if step > 1 else 1.0
    taps = min(int(np.ceil(width)) + 1, limit)
    first, weights = np.empty(side, np.int64), np.empty((side, taps), f32)
    # Starts never go back, and a NaN leaves them at 0: every read stays inside the frame.
    start = 0.0
    for i in range(side):
        wanted = low + (i + 0.5) * step - width / 2
        if wanted > start:
            start = min(wanted, limit - width)
        first[i] = min(int(start), limit - taps)
        for k in range(taps):
            pixel = first[i] + k
            weights[i, k] = max(min(pixel + 1, start + width) - max(pixel, start), 0) / width
    return first, weights


@inlined
def _sum_rows(
    at: int,
    count: int,
    row: int,
    starts: np.ndarray,
    weights: np.ndarray,
    taps: int,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill flat `out` [count, 16] from runs of bytes at `at` + `starts`, by `weights`."""
    ahead = starts[-1] - starts[0] + taps * row
    for wanted in range(0, count, LANES):
        # The last vector overlaps the one before, so that no byte past the run is read.
        x = min(wanted, count - LANES)
        soon = ahead + wanted // LANES % taps * row
        for j in range(len(starts)):
            address, value = at + x + starts[j], fill(0)
            # The processor does not foresee the next rows: each lies in a page of its own.
            prefetch(address + soon)
            for k in range(taps):
                value += load_bytes(address + k * row) * weights[j, k]
            store(tile, j * LANES, value)
        store_transposed(out, x * LANES, tile)


@helper
def _sum_run(
    at: int,
    count: int,
    step: int,
    row: int,
    starts: np.ndarray,
    weights: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """`_sum_rows` for bytes that lie `step` apart."""
    taps = weights.shape[1]
    if step != 1 or count < LANES:
        out[: count * LANES] = 0
        for j in range(len(starts)):
            for k in range(taps):
                for i in range(count):
                    byte = byte_at(at + starts[j] + k * row + i * step)
                    out[u64(i * LANES + j)] += f32(byte) * weights[j, k]
    # Each branch inlines the loop with a known count, which LLVM then unrolls.
    elif taps == 2:
        _sum_rows(at, count, row, starts, weights, 2, tile, out)
    elif taps == 3:
        _sum_rows(at, count, row, starts, weights, 3, tile, out)
    elif taps == 4:
        _sum_rows(at, count, row, starts, weights, 4, tile, out)
    else:
        _sum_rows(at, count, row, starts, weights, taps, tile, out)


@helper
def cut(layout: np.ndarray, region: np.ndarray, side: int) -> np.ndarray:
    """Return the patch of a region (x1, y1, x2, y2) in 0..1, transposed: [3, x, y].

    The last dimension is padded to whole vectors.
    """
    row, column, channel = layout[3], layout[4], layout[5]
    first_x, weights_x = _taps(region[0], region[2], side, layout[2])
    first_y, weights_y = _taps(region[1], region[3], side, layout[1])
    count, height = first_x[-1] + weights_x.shape[1] - first_x[0], -(-side // LANES) * LANES
    at, starts = layout[0] + first_x[0] * column, first_y * row
    # Interleaved pixels are summed as one run of bytes, in the order in which they lie.
    interleaved = abs(channel) == 1 and 3 <= column <= 4
    pitch, red, gap = (column, 1 - channel, channel) if interleaved else (1, 0, count)
    lines, tile = scratch(4 * count * LANES), scratch(LANES * LANES)
    out = scratch(3 * side * height)
    tile[:] = 0
    for j in range(0, side, LANES):
        rows, weights = starts[j : j + LANES], weights_y[j : j + LANES]
        if interleaved:
            _sum_run(at - red, (count - 1) * pitch + 3, 1, row, rows, weights, tile, lines)
        else:
            for c in range(3):
                plane = lines[c * count * LANES :]
                _sum_run(at + c * channel, count, column, row, rows, weights, tile, plane)
        for i in range(side):
            r = g = b = fill(0)
            for k in range(weights_x.shape[1]):
                source = ((first_x[i] - first_x[0] + k) * pitch + red) * LANES
                r += load(lines, source) * weights_x[i, k]
                g += load(lines, source + gap * LANES) * weights_x[i, k]
                b += load(lines, source + 2 * gap * LANES) * weights_x[i, k]
            store(out, i * height + j, r * (1 / 255))
            store(out, (side + i) * height + j, g * (1 / 255))
            store(out, (2 * side + i) * height + j, b * (1 / 255))
    return out.reshape(3, side, height)
