"""Each target's views and template in one go, while they are in cache."""

from typing import Any

import numpy as np
from torch import Tensor

from gputrack.ops.features import Grid
from gputrack.ops.frames import Frames
from gputrack.ops.numba.features import cells_of, describe, room_for, tables
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    copy,
    dot,
    fill,
    lane_sum,
    load,
    point,
    row_of,
    scratch,
    store,
)
from gputrack.ops.templates import DAMPING, LEAST_NORM

f32 = np.float32


@helper
def _align(view: Floats, scale: Any, template: Floats, size: int, out: Floats) -> None:
    own = f32(1) / max(np.sqrt(dot(template, template, size)), f32(1e-12))
    out[0] = dot(template, view, size) * own * scale
    for k in range(1, 3):
        along = steep = fill(0)
        for at in range(0, size, LANES):
            slope = load(template, k * size + at)
            along += slope * (load(template, at) * own - load(view, at) * scale)
            steep += slope * slope
        out[k] = lane_sum(along) / (lane_sum(steep) + f32(DAMPING))


@helper
def _learn(views: Floats, scales: Floats, old: Floats, size: int, rate: Any, out: Floats) -> None:
    for at in range(0, size, LANES):
        larger, wider = load(views, at) * scales[0], load(views, size + at) * scales[1]
        smaller = load(views, 2 * size + at) * scales[2]
        narrower = load(views, 3 * size + at) * scales[3]
        template, scale, aspect = load(old, at), load(old, size + at), load(old, 2 * size + at)
        mean = (larger + wider + smaller + narrower) * 0.25
        store(out, at, template + (mean - template) * rate)
        store(out, size + at, scale + ((larger - smaller) * 0.5 - scale) * rate)
        store(out, 2 * size + at, aspect + ((wider - narrower) * 0.5 - aspect) * rate)


@kernel
def _templates(
    layouts: np.ndarray,
    regions: np.ndarray,
    templates: np.ndarray,
    rates: np.ndarray,
    tables: np.ndarray,
    out: np.ndarray,
) -> None:
    """Align with one region a target, or learn from four. As one kernel, they compile once."""
    table, size, count = point(tables, 0), templates.shape[2], regions.shape[1]
    room, down = scratch(LANES + count * size + room_for(table)), cells_of(table) * LANES
    for t in prange(len(regions)):
        scales, views, template = point(room, 0), point(room, LANES), row_of(templates, t)
        rate = f32(1) if count == 1 else row_of(rates, t)[0]
        if not rate > 0:
            copy(template, 3 * size, row_of(out, t))
            continue
        for k in range(count):
            region, view = point(row_of(regions, t), 4 * k), point(views, k * size)
            describe(
                row_of(layouts, t), region, table, point(views, count * size), view, LANES, down
            )
            scales[k] = f32(1) / max(np.sqrt(dot(view, view, size)), f32(LEAST_NORM))
        if count == 1:
            _align(views, scales[0], template, size, row_of(out, t))
        else:
            _learn(views, scales, template, size, rate, row_of(out, t))


def align(frames: Frames, regions: Tensor, templates: Tensor, *, grid: Grid) -> Tensor:
    out = regions.new_empty(len(regions), 3)
    _templates(frames, regions[:, None], templates, np.empty(0, f32), tables(grid), out)
    return out


def learn_template(
    frames: Frames, regions: Tensor, templates: Tensor, rates: Tensor, *, grid: Grid
) -> Tensor:
    out = templates.new_empty(templates.shape)
    _templates(frames, regions, templates, rates, tables(grid), out.flatten(1))
    return out
