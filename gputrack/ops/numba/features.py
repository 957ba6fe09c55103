"""From the frame's bytes to tapered cells in one pass, with a cell's 16 channels in one vector.

The patch comes transposed, and stays so until the cells are written.
"""

from functools import cache

import numpy as np
from torch import Tensor

from gputrack.ops.features import CEILING, FLOOR, MIXING, Grid, fade, shares
from gputrack.ops.frames import Frames
from gputrack.ops.numba.patches import cut
from gputrack.ops.numba.runtime import helper, inlined, kernel, prange
from gputrack.ops.numba.simd import (
    LANES,
    fill,
    if_above,
    lane_sum,
    larger,
    load,
    root,
    scratch,
    smaller,
    store,
)

f32, u64 = np.float32, np.uint64
Tables = tuple[np.ndarray, np.ndarray, np.ndarray]


@cache
def tables(grid: Grid) -> Tables:
    """Return the mixing [6, 16], the shares [3, cell] and the taper [cells] for a kernel."""
    return np.array(MIXING, f32), np.array(shares(grid.cell), f32), np.array(fade(grid), f32)


@inlined
def _gradients(rgb: np.ndarray, y: int, out: np.ndarray) -> None:
    """Fill `out` [3, side] with row y's strongest gradient of the three colours: x, y, length."""
    side = out.shape[1]
    _, rows, pitch = rgb.shape
    for wanted in range(0, side, LANES):
        x = min(wanted, side - LANES)
        best_x, best_y, best = fill(0), fill(0), fill(-1)
        for c in range(3):
            at = (c * rows + y + 1) * pitch + x + 1
            across = load(rgb, at + 1) - load(rgb, at - 1)
            down = load(rgb, at + pitch) - load(rgb, at - pitch)
            strength = across * across + down * down
            best_x = if_above(strength, best, across, best_x)
            best_y = if_above(strength, best, down, best_y)
            best = larger(strength, best)
        store(out, x, best_x)
        store(out, side + x, best_y)
        store(out, 2 * side + x, root(best))


@inlined
def _pool(
    rgb: np.ndarray, n: int, cell: int, mixing: np.ndarray, share: np.ndarray, out: np.ndarray
) -> None:
    """Add the samples' directions to `out` [n + 2, n, 16], which has a spare row at each end."""
    gradient, line = np.empty((3, n * cell), f32), scratch((n + 1) * LANES)
    of_y, of_x, of_length = load(mixing, 0), load(mixing, LANES), load(mixing, 2 * LANES)
    for y in range(n * cell):
        _gradients(rgb, y, gradient)
        before = own = fill(0)
        for i in range(n):
            after = fill(0)
            for k in range(cell):
                x = u64(i * cell + k)
                value = of_x * gradient[0, x] + of_y * gradient[1, x] + of_length * gradient[2, x]
                value = larger(value, 0)
                own += value * share[1, k]
                if 2 * k + 1 < cell:
                    before += value * share[0, k]
                if 2 * k + 1 > cell:
                    after += value * share[2, k]
            store(line, i * LANES, before)
            before, own = own, after
        store(line, n * LANES, before)
        for k in range(3):
            weight, start = share[k, y % cell], (y // cell + k) * n * LANES
            if weight > 0:
                for at in range(0, n * LANES, LANES):
                    store(out, start + at, load(out, start + at) + load(line, at + LANES) * weight)


@helper
def _gains(directions: np.ndarray, n: int) -> np.ndarray:
    """Return [n, n]: one over the root of each cell's smoothed energy."""
    energy, gains = np.empty((n + 2, n + 2), f32), np.empty((n, n), f32)
    for j in range(n + 2):
        row = min(max(j, 1), n) * n * LANES
        for i in range(n):
            cell = load(directions, row + i * LANES)
            energy[j, u64(i + 1)] = lane_sum(cell * cell)
        energy[j, 0], energy[j, n + 1] = energy[j, 1], energy[j, n]
    line = np.empty(n + 2, f32)
    for j in range(n):
        for i in range(n + 2):
            line[i] = energy[j, i] + f32(2) * energy[u64(j + 1), i] + energy[u64(j + 2), i]
        for i in range(n):
            around = line[i] + f32(2) * line[u64(i + 1)] + line[u64(i + 2)]
            gains[j, i] = f32(1) / np.sqrt(around * f32(1 / 16) + f32(FLOOR**2))
    return gains


@inlined
def _fill(rgb: np.ndarray, cell: int, table: Tables, out: np.ndarray) -> None:
    mixing, share, taper = table
    n, mean = len(taper), fill(0)
    side, pitch = n * cell, rgb.shape[2]
    directions = scratch((n + 2) * n * LANES)
    for at in range(0, len(directions), LANES):
        store(directions, at, fill(0))
    _pool(rgb, n, cell, mixing, share, directions)
    gains, rows, colors = _gains(directions, n), np.empty(3 * side, f32), np.empty(3 * n, f32)
    red, green, blue = load(mixing, 3 * LANES), load(mixing, 4 * LANES), load(mixing, 5 * LANES)
    for j in range(n):
        for c in range(3):
            for wanted in range(0, side, LANES):
                x, summed = min(wanted, side - LANES), fill(0)
                for k in range(cell):
                    summed += load(rgb, (c * (side + 2) + j * cell + k + 1) * pitch + x + 1)
                store(rows, c * side + x, summed * (1 / cell**2))
        for i in range(3 * n):
            color = f32(0)
            for k in range(cell):
                color += rows[u64(i * cell + k)]
            colors[i] = color
        for i in range(n):
            at = (j * n + i) * LANES
            value = smaller(load(directions, at + n * LANES) * gains[j, i], CEILING)
            value += red * colors[i] + green * colors[u64(n + i)] + blue * colors[u64(2 * n + i)]
            store(out, (i * n + j) * LANES, value)
            mean += value
    mean *= 1 / n**2
    for j in range(n):
        for i in range(n):
            at = (j * n + i) * LANES
            store(out, at, (load(out, at) - mean) * (taper[j] * taper[i]))


@helper
def describe(layout: np.ndarray, region: np.ndarray, table: Tables, out: np.ndarray) -> None:
    """Fill flat `out` [cells x cells x 16] with the features of one region."""
    cell = table[1].shape[1]
    side = len(table[2]) * cell
    grown = region.copy()
    for axis in range(2):
        margin = (region[axis + 2] - region[axis]) / f32(side)
        grown[axis] -= margin
        grown[axis + 2] += margin
    rgb = cut(layout, grown, side + 2)
    # Each branch inlines the loops with a known cell size, which LLVM then unrolls.
    if cell == 2:
        _fill(rgb, 2, table, out)
    else:
        _fill(rgb, 3, table, out)


@kernel
def _features(
    layouts: np.ndarray, regions: np.ndarray, active: np.ndarray, table: Tables, out: np.ndarray
) -> None:
    for t in prange(len(regions)):
        for k in range(regions.shape[1]):
            if active[t, k]:
                describe(layouts[t], regions[t, k], table, out[t, k])
            else:
                out[t, k] = 0


def features(frames: Frames, regions: Tensor, active: Tensor, *, grid: Grid) -> Tensor:
    out = regions.new_empty(*regions.shape[:2], grid.cells, grid.cells, LANES)
    _features(frames, regions, active, tables(grid), out.flatten(2))
    return out
