"""Background subtraction, in a few flat passes over the planes of each window."""

from typing import Any

import numpy as np
from torch import Tensor

from gputrack.ops.background import CLEARANCE, DAMPING, NOISE, RATE, SEEN, SLACK, STEADY
from gputrack.ops.numba.patches import padded
from gputrack.ops.numba.planes import links, make_room, spread
from gputrack.ops.numba.runtime import helper, inlined, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    copy,
    fill,
    if_above,
    lane_sum,
    larger,
    load,
    point,
    row_of,
    smaller,
    store,
)

# The planes. `spread` fills the first three, and later passes replace two of them.
_FREE, _GREY, _INSIDE, _RGB, _MODEL, _CONFIDENCE = 0, 1, 2, 3, 6, 9
_ACROSS, _DOWN, _SAME, _PLANES = range(10, 14)


@helper
def _move(model: Floats, sources: Any, n: int, pitch: int, out: Floats) -> None:
    """Fill four planes from the cells of `model` [4, n, n] that `sources` [2, n] names."""
    clear(out, 4 * pitch)
    x = 0
    while x < n:
        # As a rule the window has only moved, and its columns are one run of the model's.
        first, length = sources[x], 1
        if 0 <= first < n:
            while x + length < n and sources[x + length] == first + length < n:
                length += 1
            for y in range(n):
                if 0 <= sources[n + y] < n:
                    for c in range(4):
                        run = point(model, (c * n + sources[n + y]) * n + first)
                        copy(run, length, point(out, c * pitch + y * n + x))
        x += length


@inlined
def _slope(grey: Floats, link: Floats, stride: int) -> Any:
    """A central difference, with the border repeated."""
    before = (load(grey, 0) - load(grey, -stride)) * load(link, -stride)
    return before + (load(grey, stride) - load(grey, 0)) * load(link, 0)


@inlined
def _mean(cell: Floats, pitch: int) -> Any:
    return (load(cell, 0) + load(cell, pitch) + load(cell, 2 * pitch)) * (1 / 3)


@helper
def _align(planes: Floats, link: Floats, n: int, pitch: int, shift: Floats) -> None:
    """One robust Lucas-Kanade step."""
    for at in range(0, n * n, LANES):
        cell = point(planes, at)
        store(cell, _GREY * pitch, _mean(point(cell, _RGB * pitch), pitch))
        free = if_above(load(cell, 0), fill(CLEARANCE), load(cell, _INSIDE * pitch), fill(0))
        store(cell, _FREE, free)
    xx = yy = xy = xe = ye = fill(0)
    for at in range(0, n * n, LANES):
        cell, grey = point(planes, at), point(planes, _GREY * pitch + at)
        across, down = _slope(grey, point(link, at), 1), _slope(grey, point(link, pitch + at), n)
        store(cell, _ACROSS * pitch, across)
        store(cell, _DOWN * pitch, down)
        error = load(grey, 0) - _mean(point(cell, _MODEL * pitch), pitch)
        scale, known = 4 * NOISE**2 + across * across + down * down, load(cell, _CONFIDENCE * pitch)
        fit = scale / (scale + error * error)
        weight = if_above(known, fill(0), load(cell, _FREE) * (known + 0.1) * fit * fit, fill(0))
        xx += weight * across * across
        yy += weight * down * down
        xy += weight * across * down
        xe += weight * across * error
        ye += weight * down * error
    a, b, c = lane_sum(xx) + DAMPING, lane_sum(xy), lane_sum(yy) + DAMPING
    u, v = lane_sum(xe), lane_sum(ye)
    shift[0] = min(max((b * v - c * u) / (a * c - b * b), -1.0), 1.0)
    shift[1] = min(max((b * u - a * v) / (a * c - b * b), -1.0), 1.0)


@helper
def _compare(planes: Floats, size: int, pitch: int, motion: Floats) -> None:
    """Match the view and update the model. What was known of each cell takes the grey's place."""
    matched = asked = fill(0)
    for at in range(0, size, LANES):
        cell = point(planes, at)
        across, down = load(cell, _ACROSS * pitch), load(cell, _DOWN * pitch)
        free, known, squares = load(cell, _FREE), load(cell, _CONFIDENCE * pitch), fill(0)
        moved, rate = across * motion[0] + down * motion[1], free * larger(1 - known * 4, 0.1)
        for c in range(3):
            before = load(cell, (_MODEL + c) * pitch)
            residual = load(cell, (_RGB + c) * pitch) - before + moved
            store(cell, (_MODEL + c) * pitch, before + residual * rate)
            squares += residual * residual
        limit = (across * across + down * down) * (24 * SLACK**2) + 24 * NOISE**2
        near = larger(1 - squares / limit, 0)
        same = (near * near) * (near * near)
        store(cell, _SAME * pitch, same)
        matched += free * known * same
        asked += free * known
    motion[2] = (lane_sum(matched) + 1) / (lane_sum(asked) + 1)
    share = smaller(fill(motion[2] / STEADY), 1)
    for at in range(0, size, LANES):
        cell = point(planes, at)
        old = load(cell, _CONFIDENCE * pitch)
        kept = if_above(old * share, fill(1e-3), old * share, fill(0))
        new = larger(old + (load(cell, _SAME * pitch) - old) * RATE, SEEN)
        store(cell, _GREY * pitch, kept * load(cell, _INSIDE * pitch))
        store(cell, _CONFIDENCE * pitch, if_above(load(cell, _FREE), fill(0), new, kept))


@kernel
def _subtract(
    rgb: np.ndarray,
    model: np.ndarray,
    sources: np.ndarray,
    axes: np.ndarray,
    link: np.ndarray,
    new: np.ndarray,
    known: np.ndarray,
    same: np.ndarray,
    motion: np.ndarray,
) -> None:
    n, pitch = rgb.shape[2], link.shape[1]
    size, room = n * n, make_room(_PLANES, pitch)
    for t in prange(len(rgb)):
        planes = point(room, pitch)
        spread(row_of(axes, t), n, pitch, planes)
        for c in range(3):
            copy(point(row_of(rgb, t), c * size), size, point(planes, (_RGB + c) * pitch))
        _move(row_of(model, t), row_of(sources, t), n, pitch, point(planes, _MODEL * pitch))
        _align(planes, point(link, pitch - padded(size)), n, pitch, row_of(motion, t))
        _compare(planes, size, pitch, row_of(motion, t))
        for c in range(4):
            copy(point(planes, (_MODEL + c) * pitch), size, point(row_of(new, t), c * size))
        copy(point(planes, _GREY * pitch), size, row_of(known, t))
        copy(point(planes, _SAME * pitch), size, row_of(same, t))


def subtract(
    rgb: Tensor, model: Tensor, sources: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    count, _, n, _ = rgb.shape
    known, same = rgb.new_empty(count, n, n), rgb.new_empty(count, n, n)
    out = rgb.new_empty(model.shape), known, same, rgb.new_empty(count, 3)
    _subtract(rgb, model, sources, axes, links(n, 2, 0.5), *out)
    return out
