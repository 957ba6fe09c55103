"""SMOG's labels, sums and similarity. A target's integral image never leaves the cache."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.mixture import GATE, LEAST_SPREAD
from gputrack.ops.numba.lanes import color_at, divide, load_channel, store_whole
from gputrack.ops.numba.runtime import exact, helper, kernel, prange
from gputrack.ops.numba.simd import LANES, fill, if_above, load, smaller, store

f32 = np.float32
# A vector holds the five sums of this many modes.
_PACKED = LANES // 5


@exact
def _read(
    layout: np.ndarray, box: np.ndarray, side: int, columns: np.ndarray, pixels: np.ndarray
) -> None:
    """Fill `pixels` [side^2] with packed colours, or -1 outside the frame. `columns` is scratch."""
    channel = layout[5]
    for i in range(side):
        x = np.floor(box[0] + (box[2] - box[0]) * f32((i + 0.5) / side))
        columns[i] = np.int64(x) * layout[4] if 0 <= x < layout[2] else -1
    for j in range(side):
        y = np.floor(box[1] + (box[3] - box[1]) * f32((j + 0.5) / side))
        start, inside = layout[0] + np.int64(y) * layout[3], 0 <= y < layout[1]
        for i in range(side):
            color = color_at(start + columns[i], channel) if inside and columns[i] >= 0 else -1
            pixels[np.uint64(j * side + i)] = color


@helper
def _label(
    pixels: np.ndarray, size: int, mixture: np.ndarray, work: np.ndarray, labels: np.ndarray
) -> None:
    """Fill `size` `labels` (5, 6), K for none, and `work` [3, P] with r, g and I.

    All arrays have room for a last, partial vector.
    """
    modes, pitch = len(mixture), work.shape[1]
    for p in range(0, size, LANES):
        red, green = load_channel(pixels, p, 0) + 1, load_channel(pixels, p, 1) + 1
        total = red + green + load_channel(pixels, p, 2) + 1
        store(work, p, divide(red, total))
        store(work, pitch + p, divide(green, total))
        store(work, 2 * pitch + p, total * (1 / 768))
    for p in range(0, size, LANES):
        r, g, intensity = load(work, p), load(work, pitch + p), load(work, 2 * pitch + p)
        # Only -1 has a fourth channel, and that shuts the gate.
        nearest, label = fill(GATE**2) - load_channel(pixels, p, 3), fill(modes)
        # Backwards, so that the first of equally near modes wins.
        for m in range(modes):
            k = np.uint64(modes - 1 - m)
            a, b, c = r - mixture[k, 3], g - mixture[k, 4], intensity - mixture[k, 5]
            distance = a * a * mixture[k, 8] + b * b * mixture[k, 9] + c * c * mixture[k, 10]
            label = if_above(distance, nearest, label, fill(modes - 1 - m))
            nearest = smaller(distance, nearest)
        store_whole(labels, p, label)


def _with_precisions(mixture: Tensor) -> Tensor:
    """Kernels take each colour variance as its reciprocal."""
    return torch.cat([mixture[..., :8], mixture[..., 8:].reciprocal()], 2)


@helper
def _moments(labels: np.ndarray, work: np.ndarray, side: int, out: np.ndarray) -> None:
    sums = np.zeros((len(out) + 1, 11))
    for y in range(side):
        for x in range(side):
            p = np.uint64(y * side + x)
            label = np.uint32(labels[p])
            sums[label, 0] += 1
            for i in range(5):
                value = work[i - 2, p] if i > 1 else ((y if i else x) + 0.5) / side
                sums[label, 1 + i] += value
                sums[label, 6 + i] += value * value
    for k in range(len(out)):
        mass = max(sums[k, 0], 1.0)
        out[k, 0] = sums[k, 0] / (side * side)
        for i in range(1, 6):
            mean = sums[k, i] / mass
            out[k, i], out[k, 5 + i] = mean, max(sums[k, 5 + i] / mass - mean * mean, 0.0)


@kernel
def _mode_moments(
    layouts: np.ndarray, boxes: np.ndarray, mixture: np.ndarray, side: int, out: np.ndarray
) -> None:
    size = side * side + LANES
    for t in prange(len(boxes)):
        pixels, labels = np.empty(size, np.int32), np.empty(size, np.int32)
        work = np.empty((3, size), f32)
        _read(layouts[t], boxes[t], side, np.empty(side, np.int64), pixels)
        _label(pixels, side * side, mixture[t], work, labels)
        _moments(labels, work, side, out[t])


def mode_moments(frames: Frames, boxes: Tensor, mixture: Tensor, *, side: int) -> Tensor:
    out = mixture.new_empty(mixture.shape)
    _mode_moments(frames, boxes, _with_precisions(mixture), side, out)
    return out


@helper
def _lane(mode: int) -> int:
    return mode // _PACKED * LANES + mode % _PACKED * 5


@helper
def _integrate(labels: np.ndarray, cells: int, modes: int) -> np.ndarray:
    """Return int32 [G + 1, (G + 1) * C], in which a mode's five sums start at its `_lane` of C."""
    width = (modes + _PACKED - 1) // _PACKED * LANES
    chosen = np.zeros((modes + 1, width), f32)
    for k in range(modes):
        for i in range(5):
            chosen[k, _lane(k) + i] = 1
    of_x, of_y = np.zeros((cells, LANES), f32), np.zeros((cells, LANES), f32)
    for i in range(cells):
        for lane in range(0, 5 * _PACKED, 5):
            of_x[i, lane], of_x[i, lane + 1], of_x[i, lane + 3] = 1, i, i * i
            of_y[i, lane + 2], of_y[i, lane + 4] = i, i * i
    row = np.zeros((cells + 1) * width, f32)
    integral = np.empty((cells + 1, len(row)), np.int32)
    for i in range(len(row)):
        integral[0, i] = 0
    for y in range(cells):
        # One row's sums stay under 2^24, so float32 holds them exactly.
        line, down = labels[y * cells : (y + 1) * cells], load(of_y, y * LANES)
        for part in range(0, width, LANES):
            run = fill(0)
            for x in range(cells):
                run += load(chosen, line[x] * width + part) * (load(of_x, x * LANES) + down)
                store(row, (x + 1) * width + part, run)
        above, below = integral[y], integral[y + 1]
        for i in range(len(row)):
            below[i] = above[i] + np.int32(row[i])
    return integral


@exact
def _round(box: np.ndarray, window: np.ndarray, i: int, cells: int) -> Any:
    low, high = window[i % 2], window[i % 2 + 2]
    return np.floor((box[i] - low) / (high - low) * f32(cells) + f32(0.5))


@helper
def _look_up(integral: np.ndarray, x1: int, y1: int, x2: int, y2: int, sums: np.ndarray) -> None:
    width = integral.shape[1] // len(integral)
    top, bottom = integral[y1], integral[y2]
    for k in range(len(sums) - 1):
        left, right = np.uint64(x1 * width + _lane(k)), np.uint64(x2 * width + _lane(k))
        for i in range(5):
            a, b = left + np.uint64(i), right + np.uint64(i)
            sums[k, i] = bottom[b] - bottom[a] - top[b] + top[a]
        x, y = sums[k, 1] - sums[k, 0] * x1, sums[k, 2] - sums[k, 0] * y1
        sums[k, 3] -= x1 * (sums[k, 1] + x)
        sums[k, 4] -= y1 * (sums[k, 2] + y)
        sums[k, 1], sums[k, 2] = x, y


@helper
def _add_up(labels: np.ndarray, side: int, sums: np.ndarray) -> None:
    for mode in range(len(sums)):
        for i in range(5):
            sums[mode, i] = 0
    for y in range(side):
        for x in range(side):
            k = np.uint32(labels[np.uint64(y * side + x)])
            sums[k, 0] += 1
            sums[k, 1] += x
            sums[k, 2] += y
            sums[k, 3] += x * x
            sums[k, 4] += y * y


@helper
def _energy(first: Any, second: Any, per_cell: Any, mean: Any, variance: Any) -> Any:
    own = max((second - first * first) * per_cell * per_cell, f32(LEAST_SPREAD))
    offset = (first + f32(0.5)) * per_cell - mean
    return offset * offset * (own + variance) / (own * variance)


@helper
def _compare(
    sums: np.ndarray,
    width: Any,
    height: Any,
    mixture: np.ndarray,
    salience: np.ndarray,
    labelled: bool,
) -> Any:
    whole = best = found = result = f32(0)
    for k in range(len(mixture)):
        whole += mixture[k, 0]
        found += f32(sums[k, 0])
        best += salience[k] * mixture[k, 0]
    per_pixel = whole / max(found, f32(1)) if labelled else f32(1) / (width * height)
    per_x, per_y = f32(1) / width, f32(1) / height
    for k in range(len(mixture)):
        if sums[k, 0] > 0:
            mass = f32(sums[k, 0])
            x, y = f32(sums[k, 1]) / mass, f32(sums[k, 2]) / mass
            energy = _energy(x, f32(sums[k, 3]) / mass, per_x, mixture[k, 1], mixture[k, 6])
            energy += _energy(y, f32(sums[k, 4]) / mass, per_y, mixture[k, 2], mixture[k, 7])
            result += (
                salience[k] * np.exp(f32(-0.5) * energy) * min(mass * per_pixel, mixture[k, 0])
            )
    return result / max(best, f32(1e-9))


@helper
def _similarities(
    layout: np.ndarray,
    boxes: np.ndarray,
    window: np.ndarray,
    mixture: np.ndarray,
    salience: np.ndarray,
    settings: tuple[int, int, bool],
    out: np.ndarray,
) -> None:
    side, cells, labelled = settings
    size = max(side, cells) ** 2 + LANES
    pixels, labels = np.empty(size, np.int32), np.empty(size, np.int32)
    work, columns = np.empty((3, size), f32), np.empty(max(side, cells), np.int64)
    sums = np.empty((len(mixture) + 1, 5), np.int64)
    _read(layout, window, cells, columns, pixels)
    _label(pixels, cells * cells, mixture, work, labels)
    integral = _integrate(labels, cells, len(mixture))
    for n in range(len(boxes)):
        box = boxes[n]
        x1, y1 = _round(box, window, 0, cells), _round(box, window, 1, cells)
        x2, y2 = _round(box, window, 2, cells), _round(box, window, 3, cells)
        width, height = x2 - x1, y2 - y1
        within = x1 >= 0 and y1 >= 0 and x2 <= cells and y2 <= cells
        if within and 2 * width >= side and 2 * height >= side:
            _look_up(integral, int(x1), int(y1), int(x2), int(y2), sums)
        else:
            _read(layout, box, side, columns, pixels)
            _label(pixels, side * side, mixture, work, labels)
            _add_up(labels, side, sums)
            width = height = f32(side)
        out[n] = _compare(sums, width, height, mixture, salience, labelled)


@kernel
def _mixture_similarity(
    layouts: np.ndarray,
    boxes: np.ndarray,
    windows: np.ndarray,
    mixture: np.ndarray,
    salience: np.ndarray,
    settings: tuple[int, int, bool],
    out: np.ndarray,
) -> None:
    for t in prange(len(boxes)):
        _similarities(layouts[t], boxes[t], windows[t], mixture[t], salience[t], settings, out[t])


def mixture_similarity(
    frames: Frames,
    boxes: Tensor,
    windows: Tensor,
    mixture: Tensor,
    salience: Tensor,
    *,
    side: int,
    cells: int,
    labelled: bool,
) -> Tensor:
    out = boxes.new_empty(boxes.shape[:2])
    _mixture_similarity(
        frames, boxes, windows, _with_precisions(mixture), salience, (side, cells, labelled), out
    )
    return out
