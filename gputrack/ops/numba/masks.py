"""Masks and their histograms, in flat passes over the planes of each window."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from gputrack.ops.masks import (
    CLIP,
    COLOR_BLUR,
    COUPLING,
    MASK_BLUR,
    MATCHED,
    RARE,
    RING,
    SLOPE,
    TRUSTED,
    Prior,
)
from gputrack.ops.numba.cells import flags
from gputrack.ops.numba.patches import padded
from gputrack.ops.numba.planes import blur, links, make_room, spread
from gputrack.ops.numba.runtime import helper, inlined, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    copy,
    fill,
    if_above,
    lane_max,
    lane_numbers,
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
_LARGEST, _FADED = math.exp(CLIP), f32(1e-8)
# The planes of `_segment`. The first three are those of `spread`.
_RADIUS, _INSIDE, _OWN, _OTHER, _FIRST, _KNOWN, _SAME = range(1, 8)
_RATIO, _UNARY, _HALF, _MASK, _PLANES = range(8, 13)


@inlined
def _clipped_log(ratio: Any) -> Any:
    """A series on the eighth root, good to 1e-5: the library's logarithm does not vectorise."""
    eighth = root(root(root(smaller(larger(ratio, 1 / _LARGEST), _LARGEST))))
    t = (eighth - 1) / (eighth + 1)
    s = t * t
    return t * (16 + s * (16 / 3 + s * (16 / 5 + s * (16 / 7 + s * 1.9))))


@inlined
def _hard_sigmoid(value: Any) -> Any:
    return smaller(larger(value * (SLOPE / 6) + 0.5, 0), 1)


@helper
def _field(planes: Floats, link: Floats, n: int, pitch: int, prior: Floats) -> None:
    """From the likelihoods to the mask: one mean-field step."""
    unary, half = point(planes, _UNARY * pitch), point(planes, _HALF * pitch)
    mask = point(planes, _MASK * pitch)
    for at in range(0, n * n, LANES):
        cell = point(planes, at)
        other = load(cell, _OTHER * pitch) + prior[6]
        trust = load(cell, _KNOWN * pitch) * TRUSTED
        explained = other + (load(cell, _SAME * pitch) * (other + MATCHED) - other) * trust
        ratio = _clipped_log((load(cell, _OWN * pitch) + prior[5]) / explained)
        ratio *= load(cell, _INSIDE * pitch)
        place = larger((1 - load(cell, _RADIUS * pitch)) * prior[2], prior[3])
        store(cell, _RATIO * pitch, ratio)
        store(unary, at, ratio * prior[0] + prior[1] + place - larger(load(cell, 0), 0) * prior[4])
    for turn in range(2):
        blur(mask if turn else unary, link, 1, n * n, half)
        blur(half, point(link, pitch), n, n * n, mask)
        for at in range(0, n * n, LANES):
            value = load(mask, at)
            if turn:
                value = load(unary, at) + value * (2 * COUPLING) - COUPLING
            store(mask, at, _hard_sigmoid(value))


@helper
def _reach(line: Floats, mass: Floats, n: int, extent: Floats) -> None:
    """Limit each of `line` [n] to all between it and the median one, and give their extent."""
    total, middle, reached = f32(0), 0, mass[0]
    for i in range(n):
        total += mass[i]
    while reached < total / 2 and middle < n - 1:
        middle += 1
        reached += mass[middle]
    for side in range(2):
        step, least, length = 2 * side - 1, f32(1), f32(0)
        for i in range(middle - 1 + side, n if side else -1, step):
            line[i] = least = min(line[i], least)
            length += least
        extent[2 * side] = (middle + step * length) / n


@helper
def _join(mask: Floats, n: int, spare: Floats, extent: Floats) -> None:
    """Cut `mask` [n, n] down to the part that joins its middle, and fill `extent` [4]."""
    side = padded(n)
    columns, rows = spare, point(spare, 2 * side)
    clear(columns, 2 * side)
    for y in range(n):
        most = mass = fill(0)
        for x in range(0, n, LANES):
            values = if_above(fill(n - x), lane_numbers(), load(mask, y * n + x), fill(0))
            most, mass = larger(most, values), mass + values
            store(columns, x, larger(load(columns, x), values))
            store(columns, side + x, load(columns, side + x) + values)
        rows[y], rows[side + y] = lane_max(most), lane_sum(mass)
    for axis in range(2):
        line = point(spare, 2 * axis * side)
        _reach(line, point(line, side), n, point(extent, axis))
    for wanted in range(0, n, LANES):
        x = min(wanted, n - LANES)
        for y in range(n):
            limit = smaller(load(columns, x), rows[y])
            store(mask, y * n + x, smaller(load(mask, y * n + x), limit))


@helper
def _measure(planes: Floats, size: int, pitch: int, prior: Floats, out: Floats) -> None:
    leaked = evidence = filled = boxed = contrast = area = stale = middles = present = fill(0)
    for at in range(0, size, LANES):
        cell, real = point(planes, at), if_above(fill(size - at), lane_numbers(), fill(1), fill(0))
        own, other = load(cell, _OWN * pitch) + prior[5], load(cell, _OTHER * pitch) + prior[6]
        first, inside = load(cell, _FIRST * pitch), load(cell, _INSIDE * pitch)
        ratio, mask = load(cell, _RATIO * pitch), load(cell, _MASK * pitch) * real
        sign = larger(ratio - prior[7], 0) * real
        box, rival = if_above(fill(0), load(cell, 0), inside, fill(0)), (other + RARE) * 3
        middle = larger(1 - load(cell, _RADIUS * pitch), 0) * inside * own / (own + other)
        leaked += sign * (1 - mask)
        evidence += sign
        filled += mask * box
        boxed += box
        contrast += mask * ratio
        area += mask
        stale += middle * load(cell, _KNOWN * pitch) * load(cell, _SAME * pitch)
        middles += middle
        present += box * first * first / (first * first + rival * rival)
    in_box, in_mask = max(lane_sum(boxed), f32(1)), lane_sum(area)
    out[4] = (lane_sum(leaked) + 2 * CLIP) / (lane_sum(evidence) + 2 * CLIP)
    out[5], out[6] = lane_sum(filled) / in_box, lane_sum(contrast) / max(in_mask, f32(1)) / CLIP
    out[7], out[8] = in_mask / size, lane_sum(stale) / max(lane_sum(middles), f32(1e-6))
    out[9] = lane_sum(present) / in_box


@kernel
def _segment(
    bins: np.ndarray,
    colors: np.ndarray,
    identity: np.ndarray,
    known: np.ndarray,
    same: np.ndarray,
    axes: np.ndarray,
    active: np.ndarray,
    priors: np.ndarray,
    link: np.ndarray,
    masks: np.ndarray,
    out: np.ndarray,
) -> None:
    n, pitch, prior = bins.shape[1], link.shape[1], point(priors, 0)
    size, room = n * n, make_room(_PLANES, pitch)
    for t in prange(len(bins)):
        planes, mask = point(room, pitch), point(room, (1 + _MASK) * pitch)
        if not active[t]:
            clear(row_of(masks, t), size)
            clear(row_of(out, t), 10)
            continue
        codes, own, first = row_of(bins, t), row_of(colors, t), row_of(identity, t)
        other = point(own, colors.shape[2])
        for i in range(size):
            code = codes[i]
            planes[_OWN * pitch + i] = own[code]
            planes[_OTHER * pitch + i] = other[code]
            planes[_FIRST * pitch + i] = first[code]
        spread(row_of(axes, t), n, pitch, planes)
        copy(row_of(known, t), size, point(planes, _KNOWN * pitch))
        copy(row_of(same, t), size, point(planes, _SAME * pitch))
        _field(planes, point(link, pitch - padded(size)), n, pitch, prior)
        _join(mask, n, point(planes, _HALF * pitch), row_of(out, t))
        _measure(planes, size, pitch, prior, row_of(out, t))
        copy(mask, size, row_of(masks, t))


def segment(
    bins: Tensor,
    colors: Tensor,
    identity: Tensor,
    known: Tensor,
    same: Tensor,
    axes: Tensor,
    active: Tensor | None = None,
    *,
    prior: Prior,
) -> tuple[Tensor, Tensor]:
    out = colors.new_empty(bins.shape), colors.new_empty(len(bins), 10)
    shared = np.array(prior, f32), links(bins.shape[1], 2, MASK_BLUR)
    _segment(bins, colors, identity, known, same, axes, flags(active, bins), *shared, *out)
    return out


@helper
def _weigh(planes: Floats, size: int, pitch: int, background: int, floor: Any, spared: Any) -> Any:
    """After a `Layout` and a mask, fill a fifth plane with the cells' weights; return their sum."""
    total = fill(0)
    for at in range(0, size, LANES):
        cell = point(planes, at)
        beyond, mask = load(cell, 0), load(cell, 3 * pitch)
        if background:
            weight = if_above(beyond, fill(RING), 1 - mask * spared, fill(0))
        else:
            weight = mask + larger(1 - load(cell, pitch), 0) * floor
            weight = if_above(fill(0), beyond, weight, fill(0))
        weight *= load(cell, 2 * pitch)
        store(cell, 4 * pitch, weight)
        total += weight
    return lane_sum(total)


@helper
def _blend(old: Floats, seen: Floats, scale: Any, rate: Any, size: int, out: Floats) -> None:
    for at in range(0, size - LANES + 1, LANES):
        values = load(old, at) + (load(seen, at) * scale - load(old, at)) * rate
        store(out, at, if_above(values, fill(_FADED), values, fill(0)))
    at = size & -LANES
    while at < size:
        value = old[at] + (seen[at] * scale - old[at]) * rate
        out[at] = value if value > _FADED else f32(0)
        at += 1


@kernel
def _learn_colors(
    bins: np.ndarray,
    masks: np.ndarray,
    axes: np.ndarray,
    colors: np.ndarray,
    rates: np.ndarray,
    levels: int,
    floor: Any,
    spared: Any,
    link: np.ndarray,
    out: np.ndarray,
) -> None:
    n, count, wide = bins.shape[1], colors.shape[2], link.shape[1]
    size, pitch = n * n, padded(n * n)
    room, histograms = make_room(5, pitch), make_room(2, wide)
    for row in prange(2 * len(bins)):
        t, planes, total = row >> 1, point(room, pitch), f32(0)
        old, new, rate = point(colors, row * count), point(out, row * count), point(rates, row)[0]
        if rate > 0:
            spread(row_of(axes, t), n, pitch, planes)
            copy(row_of(masks, t), size, point(planes, 3 * pitch))
            total = _weigh(planes, size, pitch, row & 1, floor, spared)
        if not total > 1e-3:
            copy(old, count, new)
            continue
        seen, spare, stride = point(histograms, wide), point(histograms, 2 * wide), 1
        codes, weights = row_of(bins, t), point(planes, 4 * pitch)
        clear(seen, padded(count))
        for i in range(size):
            if weights[i] > 0:
                seen[codes[i]] += weights[i]
        for axis in range(3):
            blur(seen, point(link, (axis + 1) * wide - padded(count)), stride, count, spare)
            seen, spare, stride = spare, seen, stride * levels
        _blend(old, seen, f32(1) / total, rate, count, new)


def learn_colors(
    bins: Tensor,
    masks: Tensor,
    axes: Tensor,
    colors: Tensor,
    rates: Tensor,
    *,
    levels: int,
    floor: float,
    spared: float,
) -> Tensor:
    out = colors.new_empty(colors.shape)
    shared = levels, f32(floor), f32(spared), links(levels, 3, COLOR_BLUR)
    _learn_colors(bins, masks, axes, colors, rates, *shared, out)
    return out
