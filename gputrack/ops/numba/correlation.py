"""Each target's features, FFTs and filter in one go, while they are in cache.

Each thread makes its room once, and no spectrum is kept that a row at a time can stand in for.
"""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from gputrack.ops.correlation import FAINTEST, GROWTH, LEAST_ENERGY, PENALTY
from gputrack.ops.features import Grid
from gputrack.ops.frames import Frames
from gputrack.ops.numba.features import cells_of, describe, room_for, tables
from gputrack.ops.numba.fft import (
    COLUMN,
    LONGEST,
    PLANE,
    ROW,
    columns,
    forward_row,
    inverse_one,
    inverse_row,
)
from gputrack.ops.numba.runtime import helper, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    Floats,
    clear,
    copy,
    fill,
    lane_sum,
    lanes_above,
    larger,
    load,
    point,
    row_of,
    scratch,
    store,
)
from gputrack.ops.numba.tiles import row_sums

f32 = np.float32
_lowest_bit: Any = trailing_zeros
_MAP, _SPECTRUM = LONGEST * COLUMN, (LONGEST // 2 + 1) * ROW
# Two rows of a spectrum and four planes come first in a kernel's room. They are cleared once, for
# the sake of the lanes that a short side leaves unused.
_SMALL = 2 * ROW + 4 * PLANE


@helper
def _place(n: int, a: Floats, of_a: Any, b: Floats, of_b: Any, margin: int, out: Floats) -> None:
    """Put a mix of two filters [n/2, n/2, 16] in the middle of a map of zeros."""
    half, edge = n // 2, n // 4
    clear(point(out, margin * COLUMN), (n - 2 * margin) * COLUMN)
    for j in range(half):
        for i in range(half):
            at = (j * half + i) * LANES
            value = load(a, at) * of_a + load(b, at) * of_b
            store(out, (i + edge) * COLUMN + (j + edge) * LANES, value)


@helper
def _products(n: int, x: Floats, h: Floats, spare: Floats, out: Floats) -> None:
    """Sum x conj(h) over the channels of a row: real parts to `out`, the others a plane later."""
    for at in range(0, n * LANES, LANES):
        a, b, c, d = load(x, at), load(x, at + COLUMN), load(h, at), load(h, at + COLUMN)
        store(spare, at, a * c + b * d)
        store(spare, at + COLUMN, b * c - a * d)
    for part in range(2):
        for i in range(0, n, LANES):
            store(out, part * PLANE + i, row_sums(point(spare, part * COLUMN + i * LANES)))


@kernel
def _respond(
    layouts: np.ndarray,
    regions: np.ndarray,
    active: np.ndarray,
    recent: np.ndarray,
    slow: np.ndarray,
    weights: np.ndarray,
    tables: np.ndarray,
    out: np.ndarray,
) -> None:
    table, windows = point(tables, 0), active.shape[1]
    n, room = cells_of(table), _room(table, 2 * _MAP)
    for t in prange(len(regions)):
        x, h, planes = point(room, 0), point(room, ROW), point(room, 2 * ROW)
        cells, taps = point(room, _SMALL), point(room, _SMALL + _MAP)
        mix, ready = row_of(weights, t), False
        for w in range(windows):
            response = point(row_of(out, t), w * n * n)
            if not active[t, w]:
                clear(response, n * n)
                continue
            region = point(row_of(regions, t), 4 * w)
            describe(row_of(layouts, t), region, table, point(taps, _MAP), cells, COLUMN, LANES)
            columns(n, cells, 0, False)
            if not ready:
                _place(n, row_of(recent, t), mix[0], row_of(slow, t), mix[1], n // 4, taps)
                columns(n, taps, n // 4, False)
                ready = True
            for k in range(n // 2 + 1):
                forward_row(n, cells, 0, k, x)
                forward_row(n, taps, n // 4, k, h)
                _products(n, x, h, h, point(planes, k * LONGEST))
            inverse_one(n, planes, response)


@helper
def _room(table: Floats, size: int) -> np.ndarray:
    """Make room for `_SMALL`, then for `size` floats, and then for `describe`."""
    room = scratch(_SMALL + size + room_for(table))
    clear(point(room, 0), _SMALL)
    return room


def respond(
    frames: Frames,
    regions: Tensor,
    active: Tensor,
    recent: Tensor,
    slow: Tensor,
    weights: Tensor,
    *,
    grid: Grid,
) -> Tensor:
    out = regions.new_empty(*regions.shape[:2], grid.cells, grid.cells)
    _respond(frames, regions, active, recent, slow, weights, tables(grid), out)
    return out


@helper
def _shapes(n: int, shares: Floats, widths: Floats, out: Floats) -> None:
    """Fill `out` [4, 32] with the wanted spectrum and the box, each along x and along y."""
    for axis in range(2):
        width = np.float64(widths[axis])
        for i in range(n):
            decay = max(-2 * (math.pi * min(i, n - i) / n * width) ** 2, FAINTEST)
            out[axis * LONGEST + i] = math.exp(decay) * width * math.sqrt(2 * math.pi)
            inside = 0.5 - abs(i + 0.5 - n / 2) + shares[axis] * (n / 2)
            out[(2 + axis) * LONGEST + i] = min(max(inside, 0.0), 1.0) * (n <= 4 * i < 3 * n)


@helper
def _correct(n: int, x: Floats, room: Floats, damping: Any, margin: int, work: Floats) -> None:
    """Replace a prior filter in `work` by the change that fits it to the spectrum `x`.

    At each frequency the sample has rank one, so Sherman-Morrison solves that outright.
    """
    energy, error, wanted = point(room, 2 * ROW), point(room, 2 * ROW + 2 * PLANE), _wanted(room)
    columns(n, work, margin, False)
    for k in range(n // 2 + 1):
        sample = point(x, k * ROW)
        forward_row(n, work, margin, k, room)
        _products(n, sample, room, room, error)
        for i in range(0, n, LANES):
            gain = (1 / (n * n)) / (load(energy, k * LONGEST + i) + damping)
            store(error, i, (load(wanted, i) * wanted[LONGEST + k] - load(error, i)) * gain)
            store(error, PLANE + i, load(error, PLANE + i) * gain)
        for i in range(n):
            a, b = load(sample, i * LANES), load(sample, i * LANES + COLUMN)
            store(room, i * LANES, a * error[i] - b * error[PLANE + i])
            store(room, i * LANES + COLUMN, b * error[i] + a * error[PLANE + i])
        inverse_row(n, work, margin, k, room)
    columns(n, work, margin, True)


@helper
def _wanted(room: Floats) -> Floats:
    """Where `_shapes` go: after the rows that `_correct`'s errors take."""
    return point(room, 2 * ROW + 2 * PLANE + LONGEST)


@helper
def _solve(
    n: int, cells: Floats, old: Floats, rate: Any, rounds: int, room: Floats, out: Floats
) -> None:
    """Fill `out` with the filter that `old` becomes after the sample `cells`.

    ADMM's prior and dual are linear in the filter, so they stay in the spatial domain.
    """
    work, base, x = point(cells, _MAP), point(cells, 2 * _MAP), point(cells, 3 * _MAP)
    energy, box, unit = point(room, 2 * ROW), point(_wanted(room), 2 * LONGEST), f32(0)
    half, edge = n // 2, n // 4
    columns(n, cells, 0, False)
    for k in range(half + 1):
        row, sums = point(x, k * ROW), point(energy, k * LONGEST)
        forward_row(n, cells, 0, k, row)
        _products(n, row, row, room, sums)
        for i in range(n):
            unit += sums[i]
    unit = unit / f32((half + 1) * n) + f32(LEAST_ENERGY)
    inertia, penalty = unit / max(rate, f32(1e-9)), unit * f32(PENALTY)
    # Only the dual, which a single round does without, reaches beyond the middle.
    margin = edge if rounds == 1 else 0
    _place(n, old, f32(1), old, f32(0), margin, work)
    copy(point(work, margin * COLUMN), (n - 2 * margin) * COLUMN, point(base, margin * COLUMN))
    for turn in range(1, rounds + 1):
        _correct(n, x, room, penalty + inertia, margin, work)
        penalty *= f32(GROWTH)
        share = penalty / (penalty + inertia)
        for i in range(margin, n - margin):
            for j in range(margin, n - margin):
                at, tap = i * COLUMN + j * LANES, ((j - edge) * half + i - edge) * LANES
                free, before = load(base, at) + load(work, at), fill(0)
                new = free * (box[i] * box[LONGEST + j])
                if (edge <= i < n - edge) & (edge <= j < n - edge):
                    before = load(old, tap)
                    store(out, tap, new)
                if turn < rounds:
                    dual = (free - new) * (1 / GROWTH)
                    prior = before + (new - dual - before) * share
                    store(work, at, prior)
                    store(base, at, prior + dual)


@helper
def _response(n: int, cells: Floats, taps: Floats) -> Any:
    half, edge, total = n // 2, n // 4, fill(0)
    for j in range(half):
        for i in range(half):
            cell = load(cells, (i + edge) * COLUMN + (j + edge) * LANES)
            total += cell * load(taps, (j * half + i) * LANES)
    return lane_sum(total)


@kernel
def _train(
    layouts: np.ndarray,
    regions: np.ndarray,
    recent: np.ndarray,
    slow: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    rates: np.ndarray,
    tables: np.ndarray,
    rounds: int,
    out: np.ndarray,
    responses: np.ndarray,
) -> None:
    table, size = point(tables, 0), 3 * _MAP + _SPECTRUM
    n, room = cells_of(table), _room(table, size)
    for t in prange(len(regions)):
        small, cells, rate = point(room, 0), point(room, _SMALL), row_of(rates, t)[0]
        old, new, response = row_of(recent, t), row_of(out, t), row_of(responses, t)
        if rate > 0:
            region = row_of(regions, t)
            describe(row_of(layouts, t), region, table, point(cells, size), cells, COLUMN, LANES)
            response[0] = _response(n, cells, old)
            response[1] = _response(n, cells, row_of(slow, t))
            _shapes(n, row_of(shares, t), row_of(widths, t), _wanted(small))
            _solve(n, cells, old, rate, rounds, small, new)
        else:
            copy(old, n * n * LANES // 4, new)
            response[0] = response[1] = 0


def train(
    frames: Frames,
    regions: Tensor,
    recent: Tensor,
    slow: Tensor,
    shares: Tensor,
    widths: Tensor,
    rates: Tensor,
    *,
    grid: Grid,
    rounds: int,
) -> tuple[Tensor, Tensor]:
    out = recent.new_empty(recent.shape), recent.new_empty(len(recent), 2)
    _train(frames, regions, recent, slow, shares, widths, rates, tables(grid), rounds, *out)
    return out


@helper
def _offset(peak: Floats, step: int) -> Any:
    """Where the parabola through a peak and its two neighbours `step` away has its top."""
    before, after = peak[-step], peak[step]
    return (after - before) / (f32(2) * max(f32(2) * peak[0] - before - after, f32(1e-12)))


@helper
def _peaks_of(response: Floats, n: int, count: int, heights: Floats, out: Floats) -> None:
    for k in range(count):
        heights[k] = out[2 * k] = out[2 * k + 1] = 0
    end = n * n - n - 1
    for wanted in range(n + 1, end, LANES):
        at = min(wanted, end - LANES)
        values = around = load(response, at)
        found = lanes_above(values, fill(heights[count - 1])) & (-1 << (wanted - at))
        if found:
            for near in range(9):
                around = larger(load(response, at + (near // 3 - 1) * n + near % 3 - 1), around)
            found &= ~lanes_above(around, values)
        while found:
            cell = at + _lowest_bit(found)
            found &= found - 1
            peak, x, rank = point(response, cell), cell % n, count - 1
            if (x > 0) & (x < n - 1) & (peak[0] > heights[rank]):
                while rank and peak[0] > heights[rank - 1]:
                    heights[rank] = heights[rank - 1]
                    out[2 * rank], out[2 * rank + 1] = out[2 * rank - 2], out[2 * rank - 1]
                    rank -= 1
                heights[rank] = peak[0]
                out[2 * rank] = x - n // 2 + _offset(peak, 1)
                out[2 * rank + 1] = cell // n - n // 2 + _offset(peak, n)


@kernel
def _peaks(responses: np.ndarray, out: np.ndarray) -> None:
    n, count = responses.shape[2], out.shape[2]
    heights = scratch(count)
    for t in prange(len(responses)):
        for k in range(responses.shape[1]):
            response = point(row_of(responses, t), k * n * n)
            _peaks_of(response, n, count, point(heights, 0), point(row_of(out, t), 2 * k * count))


def peaks(responses: Tensor, *, count: int) -> Tensor:
    out = responses.new_empty(*responses.shape[:2], count, 2)
    _peaks(responses, out)
    return out
