"""Corners, and Lucas-Kanade with each row of a window in one vector."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.flow import DAMPING, FAINTEST_CORNER
from gputrack.ops.frames import Frames
from gputrack.ops.numba.runtime import byte_at, exact, helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, lane_sum, load, store

f32 = np.float32


@exact
def _offsets(low: Any, high: Any, count: int, limit: int, stride: int) -> np.ndarray:
    out = np.empty(count, np.int64)
    for i in range(count):
        place = low + (high - low) * f32((i + 0.5) / count)
        # Written so that a NaN reads a valid address too.
        out[i] = int(min(place, f32(limit - 1))) * stride if place > 0 else 0
    return out


@kernel
def _grey_windows(layouts: np.ndarray, windows: np.ndarray, out: np.ndarray) -> None:
    cells = out.shape[1]
    for t in prange(len(windows)):
        start, channel = layouts[t, 0], layouts[t, 5]
        columns = _offsets(windows[t, 0], windows[t, 2], 2 * cells, layouts[t, 2], layouts[t, 4])
        rows = _offsets(windows[t, 1], windows[t, 3], 2 * cells, layouts[t, 1], layouts[t, 3])
        for j in range(cells):
            upper, lower = start + rows[2 * j], start + rows[2 * j + 1]
            for i in range(cells):
                left, right, total = columns[2 * i], columns[2 * i + 1], 0
                for c in (0, channel, 2 * channel):
                    total += byte_at(upper + left + c) + byte_at(upper + right + c)
                    total += byte_at(lower + left + c) + byte_at(lower + right + c)
                out[t, j, i] = f32(total) * f32(1 / (12 * 255))


def grey_windows(frames: Frames, windows: Tensor, *, cells: int) -> Tensor:
    out = windows.new_empty(len(windows), cells, cells)
    _grey_windows(frames, windows, out)
    return out


@helper
def _three(a: np.ndarray, b: np.ndarray, c: np.ndarray, weight: Any, out: np.ndarray) -> None:
    for i in range(len(c)):
        out[i] = a[i] + weight * b[i] + c[i]


@helper
def _strength(image: np.ndarray, width: int) -> np.ndarray:
    """The peaks of a flattened image's `corner_strength`, 0 elsewhere, from pixel (3, 3) on."""
    work = np.zeros((6, len(image)), f32)
    xx, xy, yy, a, b, out = work[0], work[1], work[2], work[3], work[4], work[5]
    _three(image, image[width:], image[2 * width :], f32(2), a)
    _three(image, image[1:], image[2:], f32(2), b)
    right, below = a[2:], b[2 * width :]
    for i in range(len(below)):
        x, y = right[i] - a[i], below[i] - b[i]
        xx[i], xy[i], yy[i] = x * x, x * y, y * y
    for k in range(3):
        _three(work[k], work[k][1:], work[k][2:], f32(1), a)
        _three(a, a[width:], a[2 * width :], f32(1), work[k])
    for i in range(len(out)):
        gap = xx[i] - yy[i]
        out[i] = f32(0.5) * (xx[i] + yy[i] - np.sqrt(gap * gap + f32(4) * xy[i] * xy[i]))
    # What remains is 0 wherever a neighbour is stronger; it starts one row and column further in.
    first, second = out[1:], out[2:]
    for i in range(len(second)):
        a[i] = max(out[i], first[i], second[i])
    first, second, middle = a[width:], a[2 * width :], out[width + 1 :]
    for i in range(len(second)):
        b[i] = middle[i] if middle[i] >= max(a[i], first[i], second[i]) else f32(0)
    return b


@helper
def _strongest(image: np.ndarray, region: np.ndarray, best: np.ndarray, points: np.ndarray) -> None:
    height, width = image.shape
    peaks = _strength(image.reshape(-1), width)
    for y in range(3, height - 3):
        if not region[1] <= y < region[3]:
            continue
        row = peaks[(y - 3) * width :]
        for i in range(width - 6):
            if row[i] > best[-1] and region[0] <= i + 3 < region[2]:
                m = len(best) - 1
                while m > 0 and best[m - 1] < row[i]:
                    best[m], points[m, 0], points[m, 1] = (
                        best[m - 1],
                        points[m - 1, 0],
                        points[m - 1, 1],
                    )
                    m -= 1
                best[m], points[m, 0], points[m, 1] = row[i], i + 3, y


@kernel
def _good_features(
    images: np.ndarray, regions: np.ndarray, best: np.ndarray, points: np.ndarray
) -> None:
    for t in prange(len(images)):
        _strongest(images[t], regions[t], best[t], points[t])


def good_features(
    images: Tensor, regions: Tensor, *, count: int, quality: float
) -> tuple[Tensor, Tensor]:
    best, points = images.new_zeros(len(images), count), images.new_zeros(len(images), count, 2)
    _good_features(images, regions, best, points)
    found = (best > FAINTEST_CORNER) & (best > quality * best[:, :1])
    return points * found[..., None], found


@helper
def _padded(image: np.ndarray, margin: int) -> np.ndarray:
    """Repeat the border, with room on the right for a vector that starts at the last pixel."""
    height, width = image.shape
    out = np.empty((height + 2 * margin + 1, width + margin + LANES + 1), f32)
    for y in range(len(out)):
        source, row = image[min(max(y - margin, 0), height - 1)], out[y]
        middle, right = row[margin:], row[margin + width :]
        for x in range(margin):
            row[x] = source[0]
        for x in range(width):
            middle[x] = source[x]
        for x in range(len(right)):
            right[x] = source[-1]
    return out


@helper
def _window(padded: np.ndarray, x: Any, y: Any, margin: int, radius: int, out: np.ndarray) -> None:
    """Fill the rows of `out` [2 * radius + 1, LANES] with the window round x, y."""
    pitch = padded.shape[1]
    # Written so that a NaN reads valid memory too.
    x = min(x, f32(pitch - margin - LANES - 2)) if x > 0 else f32(0)
    y = min(y, f32(len(padded) - 2 * margin - 2)) if y > 0 else f32(0)
    right, down = x - np.floor(x), y - np.floor(y)
    at = (int(y) + margin - radius) * pitch + int(x) + margin - radius
    above = load(padded, at) * (f32(1) - right) + load(padded, at + 1) * right
    for j in range(2 * radius + 1):
        at += pitch
        below = load(padded, at) * (f32(1) - right) + load(padded, at + 1) * right
        store(out, j * LANES, above + (below - above) * down)
        above = below


@helper
def _follow(
    before: np.ndarray,
    after: np.ndarray,
    points: np.ndarray,
    guesses: np.ndarray,
    radius: int,
    iterations: int,
) -> None:
    margin, side = radius + 1, 2 * radius + 1
    before, after = _padded(before, margin), _padded(after, margin)
    work = np.zeros((5, (side + 3) * LANES), f32)
    wide, seen, across, down, halves = work[0], work[1], work[2], work[3], work[4]
    for i in range(side):
        halves[i] = 0.5
    for m in range(len(points)):
        _window(before, points[m, 0], points[m, 1], margin, radius + 1, wide)
        sum_xx, sum_xy, sum_yy = fill(0), fill(0), fill(0)
        for j in range(side):
            at = (j + 1) * LANES + 1
            gx = (load(wide, at + 1) - load(wide, at - 1)) * load(halves, 0)
            gy = (load(wide, at + LANES) - load(wide, at - LANES)) * load(halves, 0)
            store(across, j * LANES, gx)
            store(down, j * LANES, gy)
            sum_xx, sum_xy, sum_yy = sum_xx + gx * gx, sum_xy + gx * gy, sum_yy + gy * gy
        xx, yy = lane_sum(sum_xx) + f32(DAMPING), lane_sum(sum_yy) + f32(DAMPING)
        xy = lane_sum(sum_xy)
        determinant = max(xx * yy - xy * xy, f32(DAMPING**2))
        for _ in range(iterations):
            _window(after, guesses[m, 0], guesses[m, 1], margin, radius, seen)
            sum_x, sum_y = fill(0), fill(0)
            for j in range(side):
                error = load(wide, (j + 1) * LANES + 1) - load(seen, j * LANES)
                sum_x += error * load(across, j * LANES)
                sum_y += error * load(down, j * LANES)
            x, y = lane_sum(sum_x), lane_sum(sum_y)
            guesses[m, 0] += min(max((yy * x - xy * y) / determinant, f32(-1)), f32(1))
            guesses[m, 1] += min(max((xx * y - xy * x) / determinant, f32(-1)), f32(1))


@kernel
def _refine(
    before: np.ndarray,
    after: np.ndarray,
    points: np.ndarray,
    guesses: np.ndarray,
    radius: int,
    iterations: int,
) -> None:
    for t in prange(len(points)):
        _follow(before[t], after[t], points[t], guesses[t], radius, iterations)


def refine(
    before: Tensor, after: Tensor, points: Tensor, guesses: Tensor, *, radius: int, iterations: int
) -> Tensor:
    if 2 * radius + 3 > LANES:
        raise ValueError(f"radius={radius} makes a window wider than a vector; use 6 or less")
    moved = guesses.clone(memory_format=torch.contiguous_format)
    _refine(before, after, points, moved, radius, iterations)
    return moved
