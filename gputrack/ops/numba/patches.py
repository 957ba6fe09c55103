"""Area-averaged patches, straight from the frame: down the rows first, then along them."""

import numpy as np

from gputrack.ops.numba.runtime import byte_at, helper, inlined
from gputrack.ops.numba.simd import LANES, fill, fill4, load4, load_bytes, store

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
    line: np.ndarray, to: int, count: int, at: int, row: int, step: int, weights: np.ndarray, j: int
) -> None:
    """Fill line[to : to + count] with the rows from address `at` on, summed by `weights[j]`."""
    if step != 1 or count < LANES:
        for i in range(count):
            value = f32(0)
            for k in range(weights.shape[1]):
                value += f32(byte_at(at + k * row + i * step)) * weights[j, k]
            line[to + i] = value
        return
    for wanted in range(0, count, 2 * LANES):
        # The last vectors overlap the ones before, so that no byte past the run is read.
        left, right = min(wanted, count - LANES), min(wanted + LANES, count - LANES)
        a = b = fill(0)
        for k in range(weights.shape[1]):
            a += load_bytes(at + k * row + left) * weights[u64(j), k]
            b += load_bytes(at + k * row + right) * weights[u64(j), k]
        store(line, to + left, a)
        store(line, to + right, b)


@inlined
def _sum_columns(
    line: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    pitch: int,
    taps: int,
    out: np.ndarray,
) -> None:
    """Fill `out` [4 x side] with the pixels of `line`, summed by `weights` [side, taps]."""
    for i in range(len(starts)):
        pixel = fill4(0)
        for k in range(taps):
            pixel += load4(line, starts[i] + k * pitch) * weights[i, k]
        store(out, 4 * i, pixel)


@helper
def cut(layout: np.ndarray, region: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` [3, S, S] with the patch of one region (x1, y1, x2, y2), in 0..1."""
    side = out.shape[1]
    row, column, channel = layout[3], layout[4], layout[5]
    first_x, weights_x = _taps(region[0], region[2], side, layout[2])
    first_y, weights_y = _taps(region[1], region[3], side, layout[1])
    taps = weights_x.shape[1]
    count = first_x[-1] + taps - first_x[0]
    # Interleaved pixels are summed as one run of bytes, in the order in which they lie.
    interleaved = abs(channel) == 1 and 3 <= column <= 4
    pitch, red = (column, 1 - channel) if interleaved else (3, 0)
    starts = (first_x - first_x[0]) * pitch
    line, planes = np.zeros(count * pitch + 4, f32), np.empty(3 * count, f32)
    pixels, scale = np.empty(4 * side, f32), f32(1 / 255)
    for j in range(side):
        at = layout[0] - red + first_y[j] * row + first_x[0] * column
        if interleaved:
            _sum_rows(line, 0, (count - 1) * pitch + 3, at, row, 1, weights_y, j)
        else:
            for c in range(3):
                _sum_rows(planes, c * count, count, at + c * channel, row, column, weights_y, j)
            for i in range(count):
                for c in range(3):
                    line[u64(3 * i + c)] = planes[u64(c * count + i)]
        # Each branch inlines the loop with a known count, which LLVM then unrolls.
        if taps == 2:
            _sum_columns(line, starts, weights_x, pitch, 2, pixels)
        elif taps == 3:
            _sum_columns(line, starts, weights_x, pitch, 3, pixels)
        elif taps == 4:
            _sum_columns(line, starts, weights_x, pitch, 4, pixels)
        else:
            _sum_columns(line, starts, weights_x, pitch, taps, pixels)
        for i in range(side):
            out[u64(red), j, i] = pixels[u64(4 * i)] * scale
            out[1, j, i] = pixels[u64(4 * i + 1)] * scale
            out[u64(2 - red), j, i] = pixels[u64(4 * i + 2)] * scale
