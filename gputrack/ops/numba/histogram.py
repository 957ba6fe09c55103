"""Sampling, histogram and Bhattacharyya coefficient in one pass over each box."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gputrack.ops.frames import Frames
from gputrack.ops.histogram import KERNELS, SPACES, Sampling, grid
from gputrack.ops.numba.lanes import (
    divide,
    floor,
    load_channel,
    pixel_index,
    read_colors,
    store_addresses,
    store_whole,
    whole_vectors,
)
from gputrack.ops.numba.runtime import exact, helper, inlined, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    fill,
    if_above,
    lane_sum,
    larger,
    load,
    point,
    root,
    row_of,
    smaller,
    store,
)

f32 = np.float32
Code = tuple[int, int, int, int, int]
# Where the padding points lie: further out than any real one.
_SPARE = 4.0
# Neighbours often share a bin. Counted into separate tallies, they need not wait for each other.
_TALLIES = 4


@cache
def _points(region: str, side: int) -> Tensor:
    points = grid(region, side, torch.device("cpu"))
    spare = whole_vectors(points.shape[1]) - points.shape[1]
    return torch.nn.functional.pad(points, (0, spare), value=_SPARE)


def encode(sampling: Sampling) -> tuple[Tensor, Code]:
    """Return the points [2, P] and (space, three bin counts, kernel) as numbers for a kernel.

    The points are padded to whole vectors, with some to which `place` gives no weight.
    """
    code = (SPACES.index(sampling.space), *sampling.bins, KERNELS.index(sampling.kernel))
    return _points(sampling.region, sampling.side), code


@exact
def place(
    layout: np.ndarray, box: Any, points: np.ndarray, code: Code, at: np.ndarray, weight: np.ndarray
) -> None:
    """Fill each point's address `at` [P] and kernel `weight` [P], which is 0 outside the frame."""
    half_x, half_y = (box[2] - box[0]) * f32(0.5), (box[3] - box[1]) * f32(0.5)
    middle_x, middle_y = fill(box[0] + half_x), fill(box[1] + half_y)
    fall_x = fall_y = f32(code[4] == 1)
    if code[4] == 2:
        fall_x = half_x * half_x / max(half_x * half_x + half_y * half_y, f32(1e-12))
        fall_y = f32(1) - fall_x
    size = points.shape[1]
    for p in range(0, size, LANES):
        u, v = load(points, p), load(points, size + p)
        x, y = pixel_index(middle_x, fill(half_x), u), pixel_index(middle_y, fill(half_y), v)
        kept = if_above(fill(_SPARE), u, store_addresses(at, p, x, y, layout), fill(0))
        store(weight, p, kept * larger(fill(1) - u * u * fall_x - v * v * fall_y, fill(0)))


@inlined
def hsv_bins(red: Any, green: Any, blue: Any, code: Code) -> tuple[Any, Any, Any]:
    """Vectors of the three channels -> vectors of their bins of hue, saturation and value."""
    top = larger(larger(red, green), blue)
    span = top - smaller(smaller(red, green), blue)
    others = if_above(top, green, red - green + span * 4, blue - red + span * 2)
    hue = if_above(top, red, others, green - blue + if_above(blue, green, span * 6, fill(0)))
    return (
        _quotient(hue * code[1], larger(span, fill(1)) * 6),
        smaller(_quotient(span * code[2], larger(top, fill(1))), fill(code[2] - 1)),
        floor(top * (code[3] / 256)),
    )


@inlined
def _quotient(a: Any, b: Any) -> Any:
    # Floor division of small whole numbers. The half keeps rounding from crossing one.
    return floor(divide(a + 0.5, b))


@helper
def read_bins(at: np.ndarray, channel: int, code: Code, bins: np.ndarray) -> None:
    """Fill `bins` uint32 [P] with `color_bins` of the pixels at the addresses `at` [P]."""
    space, n1, n2, n3, _ = code
    read_colors(at, channel, bins)
    for p in range(0, len(at), LANES):
        red, green, blue = (
            load_channel(bins, p, 0),
            load_channel(bins, p, 1),
            load_channel(bins, p, 2),
        )
        if space == 0:
            a, b, c = floor(red * (n1 / 256)), floor(green * (n2 / 256)), floor(blue * (n3 / 256))
        elif space == 1:
            a, b, c = hsv_bins(red, green, blue, code)
        else:
            light = red + green + blue + 3
            a, b, c = _quotient((red + 1) * n1, light), _quotient((green + 1) * n2, light), fill(0)
        store_whole(bins, p, (a * n2 + b) * n3 + c)


@helper
def total(values: np.ndarray) -> Any:
    """Sum float32 [P], vectorised."""
    result = f32(0)
    for i in range(len(values)):
        result += values[i]
    return result


@helper
def tally(
    layout: np.ndarray,
    box: Floats,
    points: np.ndarray,
    code: Code,
    at: np.ndarray,
    weight: np.ndarray,
    bins: np.ndarray,
    mass: float,
    out: Floats,
) -> None:
    """Add a box's histogram, which sums to `mass`, to `out`. `at`, `weight`, `bins` are room."""
    place(layout, (box[0], box[1], box[2], box[3]), points, code, at, weight)
    read_bins(at, layout[5], code, bins)
    scale = f32(mass) / max(total(weight), f32(1e-12))
    for p in range(len(bins)):
        out[bins[p]] += weight[p] * scale


@kernel
def _histograms(
    layouts: np.ndarray, boxes: np.ndarray, points: np.ndarray, code: Code, out: np.ndarray
) -> None:
    size = points.shape[1]
    at, weight, bins = np.empty(size, np.int64), np.empty(size, f32), np.empty(size, np.uint32)
    for t in prange(len(boxes)):
        for n in range(boxes.shape[1]):
            box, own = point(row_of(boxes, t), 4 * n), point(row_of(out, t), n * out.shape[2])
            tally(layouts[t], box, points, code, at, weight, bins, 1.0, own)


def histograms(frames: Frames, boxes: Tensor, *, sampling: Sampling) -> Tensor:
    out = boxes.new_zeros(*boxes.shape[:2], sampling.size)
    _histograms(frames, boxes, *encode(sampling), out)
    return out


@helper
def _compact(model: np.ndarray, slot: np.ndarray, kept: np.ndarray) -> int:
    """Number the model's non-zero bins from 1; all others share slot 0, which scores nothing."""
    kept[0], used = 0, 1
    for b in range(len(model)):
        slot[b] = 0
        if model[b] > 0:
            slot[b], kept[used] = used, model[b]
            used += 1
    return used


@helper
def _coefficient(
    bins: np.ndarray, weight: np.ndarray, slot: np.ndarray, kept: np.ndarray, counts: np.ndarray
) -> Any:
    """Leaves `counts` [_TALLIES, slots] at zero, as it found it."""
    width, result, mass = counts.shape[1], fill(0), fill(0)
    for p in range(0, len(bins), _TALLIES):
        for i in range(_TALLIES):
            counts[i, slot[bins[np.uint64(p + i)]]] += weight[np.uint64(p + i)]
    for b in range(0, width, LANES):
        count = fill(0)
        for i in range(_TALLIES):
            count += load(counts, i * width + b)
            store(counts, i * width + b, fill(0))
        result += root(count * load(kept, b))
        mass += count
    return lane_sum(result) / np.sqrt(max(lane_sum(mass), f32(1e-12)))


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
        used = _compact(model[t], slot, kept)
        counts = np.zeros((_TALLIES, (used + LANES - 1) // LANES * LANES), f32)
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
