"""Sampling, histogram and Bhattacharyya coefficient in one pass over each box."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import KERNELS, SPACES, Sampling, grid
from gputrack.ops.numba.runtime import byte_at, exact, helper, kernel, prange

f32 = np.float32
Code = tuple[int, int, int, int, int]


def encode(sampling: Sampling) -> tuple[Tensor, Code]:
    """Return the points [2, P] and (space, three bin counts, kernel) as numbers for a kernel."""
    points = grid(sampling.region, sampling.side, torch.device("cpu"))
    return points, (SPACES.index(sampling.space), *sampling.bins, KERNELS.index(sampling.kernel))


@helper
def color_bin(red: int, green: int, blue: int, code: Code) -> int:
    """One colour's bin, as `color_bins` gives it."""
    space, n1, n2, n3, _ = code
    if space == 0:
        return (((red * n1) >> 8) * n2 + ((green * n2) >> 8)) * n3 + ((blue * n3) >> 8)
    if space == 2:
        total = red + green + blue + 3
        return (_divide((red + 1) * n1, total) * n2 + _divide((green + 1) * n2, total)) * n3
    top = max(red, green, blue)
    span = top - min(red, green, blue)
    hue = blue - red + 2 * span if top == green else red - green + 4 * span
    if top == red:
        hue = green - blue + (6 * span if green < blue else 0)
    first = _divide(hue * n1, 6 * max(span, 1))
    second = min(_divide(span * n2, max(top, 1)), n2 - 1)
    return (first * n2 + second) * n3 + ((top * n3) >> 8)


@helper
def _divide(a: int, b: int) -> Any:
    # Floor division of small whole numbers, in a form that vectorises.
    return np.int32((f32(a) + f32(0.5)) / f32(b))


@exact
def place(
    layout: np.ndarray, box: Any, points: np.ndarray, code: Code, at: np.ndarray, weight: np.ndarray
) -> None:
    """Fill each point's address `at` [P] and kernel `weight` [P], which is 0 outside the frame."""
    start, row, column = layout[0], layout[3], layout[4]
    last_y, last_x = f32(layout[1] - 1), f32(layout[2] - 1)
    half_x, half_y = (box[2] - box[0]) * f32(0.5), (box[3] - box[1]) * f32(0.5)
    middle_x, middle_y = box[0] + half_x, box[1] + half_y
    fall_x = fall_y = f32(code[4] == 1)
    if code[4] == 2:
        fall_x = half_x * half_x / max(half_x * half_x + half_y * half_y, f32(1e-12))
        fall_y = f32(1) - fall_x
    for p in range(points.shape[1]):
        u, v = points[0, p], points[1, p]
        x, y = np.floor(middle_x + half_x * u), np.floor(middle_y + half_y * v)
        # Written so that a NaN reads a valid address too.
        inside = (x >= 0) & (x <= last_x) & (y >= 0) & (y <= last_y)
        x, y = (x if inside else f32(0)), (y if inside else f32(0))
        at[p] = start + np.int32(y) * row + np.int32(x) * column
        weight[p] = max(f32(1) - fall_x * u * u - fall_y * v * v, f32(0)) if inside else f32(0)


@helper
def read_bins(at: np.ndarray, channel: int, code: Code, bins: np.ndarray) -> None:
    """Fill `bins` uint32 [P] with the bins of the pixels at the addresses `at` [P]."""
    for p in range(len(at)):
        address = at[p]
        red, green = byte_at(address), byte_at(address + channel)
        bins[p] = red | (green << 8) | (byte_at(address + 2 * channel) << 16)
    # A second loop, because only this one vectorises.
    for p in range(len(at)):
        color = np.int32(bins[p])
        bins[p] = color_bin(color & 255, (color >> 8) & 255, color >> 16, code)


@helper
def total(values: np.ndarray) -> Any:
    """Sum float32 [P], vectorised."""
    result = f32(0)
    for i in range(len(values)):
        result += values[i]
    return result


@kernel
def _histograms(
    layouts: np.ndarray, boxes: np.ndarray, points: np.ndarray, code: Code, out: np.ndarray
) -> None:
    size = points.shape[1]
    for t in prange(len(boxes)):
        at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
        for n in range(boxes.shape[1]):
            place(layouts[t], boxes[t, n], points, code, at, weight)
            read_bins(at, layouts[t, 5], code, bins)
            scale = f32(1) / max(total(weight), f32(1e-12))
            for p in range(size):
                out[t, n, bins[p]] += weight[p] * scale


def histograms(frames: Frames, boxes: Tensor, *, sampling: Sampling) -> Tensor:
    out = boxes.new_zeros(*boxes.shape[:2], sampling.size)
    _histograms(frames, boxes, *encode(sampling), out)
    return out


@helper
def _compact(model: np.ndarray, slot: np.ndarray, kept: np.ndarray) -> int:
    """Number the model's non-zero bins from 1; all others share slot 0, which scores nothing."""
    kept[0], used = 0, 1
    for b in range(len(model)):
        slot[b] = used if model[b] > 0 else 0
        if model[b] > 0:
            kept[used] = model[b]
            used += 1
    return used


@helper
def _coefficient(
    bins: np.ndarray, weight: np.ndarray, slot: np.ndarray, kept: np.ndarray, counts: np.ndarray
) -> Any:
    for p in range(len(bins)):
        counts[slot[bins[p]]] += weight[p]
    result = f32(0)
    for b in range(len(counts)):
        result += np.sqrt(counts[b] * kept[b])
        counts[b] = 0
    return result / np.sqrt(max(total(weight), f32(1e-12)))


@kernel
def _bhattacharyya(
    layouts: np.ndarray,
    boxes: np.ndarray,
    model: np.ndarray,
    points: np.ndarray,
    code: Code,
    out: np.ndarray,
) -> None:
    size = points.shape[1]
    for t in prange(len(boxes)):
        at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
        slot, kept = np.empty(model.shape[1], np.uint32), np.zeros(model.shape[1] + 32, f32)
        # Padded to whole vectors, to spare each box a scalar tail.
        counts = np.zeros((_compact(model[t], slot, kept) + 31) // 32 * 32, f32)
        layout = layouts[t]
        for n in range(boxes.shape[1]):
            box = (boxes[t, n, 0], boxes[t, n, 1], boxes[t, n, 2], boxes[t, n, 3])
            place(layout, box, points, code, at, weight)
            read_bins(at, layout[5], code, bins)
            out[t, n] = _coefficient(bins, weight, slot, kept, counts)


def bhattacharyya(frames: Frames, boxes: Tensor, model: Tensor, *, sampling: Sampling) -> Tensor:
    out = boxes.new_empty(boxes.shape[:2])
    _bhattacharyya(frames, boxes, model, *encode(sampling), out)
    return out
